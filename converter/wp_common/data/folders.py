"""Finds the splits, the classes and the files in a folder of images or of recordings."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from pathlib import Path

from PIL import Image

from wp_common.data.samples import SPLIT_WORDS, TRAIN, ModelInterface
from wp_common.errors import warn

Sources = dict[str, dict[Path, str | None]]  # by split, each file and the class that its path gives


def is_image(file: Path) -> bool:
    return file.suffix.lower() in Image.registered_extensions()


def is_wav(file: Path) -> bool:
    return file.suffix.lower() in (".wav", ".wave")


def is_recording(file: Path) -> bool:
    return is_wav(file) or file.suffix.lower() in (".csv", ".tsv")


def holds_recordings(path: Path) -> bool:
    """A file of labels beside images does not count."""
    files = files_in(path) if path.is_dir() else [path]
    return sum(map(is_recording, files)) > sum(map(is_image, files))


def class_key(name: str) -> str:
    """The same for the ways in which people type one name."""
    return unicodedata.normalize("NFKC", name).casefold().rstrip(".")


def number_classes(
    counts: Counter[str], model: ModelInterface
) -> tuple[tuple[str, ...], dict[str, int]]:
    """The classes in order of name, or else the model's if it has them all, and each name's number.

    Names with one key are one class, unless the model has a class for each, as for a and A.
    """
    known = model.record.class_names
    are_apart = {*counts} <= {*known} or len(counts) in model.class_counts
    key = str if are_apart else class_key
    usual = {key(name): name for name, _ in counts.most_common()[::-1]}
    classes = known if usual and {*usual} <= {*map(key, known)} else tuple(sorted(usual.values()))
    numbers = {key(name): number for number, name in enumerate(classes)}
    return classes, {name: numbers[key(name)] for name in counts}


def with_classes(
    files: Mapping[str, list[Path]], roots: Mapping[str, Path], model: ModelInterface
) -> Sources:
    """A file's class is its subfolder, or with none its name up to a dot, as in wave.17.csv.

    Names count only if they are as many as the model's classes, or are among those that it knows.
    """
    every = [file for part in files.values() for file in part]
    stems = {class_key(file.name.split(".")[0]) for file in every}
    are_known = stems <= {*map(class_key, model.record.class_names)}
    is_flat = all(len(file.parts) == 1 for file in every)
    are_words = not any(re.search(r"\d", stem) for stem in stems)  # unlike log1 and log2
    by_name = is_flat and (are_known or (are_words and len(stems) in model.class_counts))

    def class_of(file: Path) -> str | None:
        if by_name:
            return file.name.split(".")[0]
        return file.parts[0] if len(file.parts) > 1 else None

    return {
        split: {roots[split] / file: class_of(file) for file in part}
        for split, part in files.items()
    }


def split_named(name: str) -> str | None:
    """The split that a folder such as Train, seg_test, valset or TrainingData stands for."""
    words = re.findall(r"[A-Z]?[a-z]+|[A-Z]+", name)
    stems = {re.sub(r"(set|data|images|s)$", "", word.lower()) for word in words}
    return next((split for split, known in SPLIT_WORDS.items() if stems & {*known}), None)


def split_folders(folder: Path) -> dict[str, Path]:
    inside = subfolders(folder := _unwrapped(folder))
    usable = [each for each in inside if _is_split(each)]
    if usable:  # an anomaly detector's training samples need no class
        usable += [each for each in inside if split_named(each.name) == TRAIN]
    elif all(split_named(each.name) for each in inside):
        usable = inside  # with no labels
    found = {split_named(each.name): each for each in sorted(usable, key=lambda p: -len(p.name))}
    if not found:
        return {TRAIN: folder}
    if unused := [each.name for each in inside if each not in found.values()]:
        warn(
            f"Of {folder}, {unused} are not read; name the splits train, val and test, and give "
            "each a subfolder for each class."
        )
    return {split: _unwrapped(found[split], True) for split in SPLIT_WORDS if split in found}


def _unwrapped(folder: Path, is_in_split: bool = False) -> Path:
    """Past any folder that only holds the one with the data, as an unpacked archive does."""
    while len(inside := subfolders(folder)) == 1 and subfolders(inner := inside[0]):
        is_only_split = split_named(inner.name) and not any(map(_is_split, subfolders(inner)))
        if _holds_samples(inner) or (is_only_split and not is_in_split):
            break
        folder = inner
    return folder


def _is_split(folder: Path) -> bool:
    """A class may be called train or valid too, but then it holds samples and not classes."""
    return bool(split_named(folder.name) and subfolders(folder) and not _holds_samples(folder))


def _holds_samples(folder: Path) -> bool:
    """More of them than folders, so that a picture beside a README does not count."""
    count = sum(is_image(path) or is_recording(path) for path in folder.glob("[!.]*"))
    return count > len(subfolders(folder))


def subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if path.is_dir() and not _is_hidden(path.name))


def files_in(folder: Path) -> list[Path]:
    """Relative to `folder`. A class's folder may be a link, which rglob would not follow."""
    paths = [*folder.glob("*"), *(path for each in subfolders(folder) for path in each.rglob("*"))]
    files = (path.relative_to(folder) for path in sorted(paths) if path.is_file())
    return [file for file in files if not any(map(_is_hidden, file.parts))]


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"
