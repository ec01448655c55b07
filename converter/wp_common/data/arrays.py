"""Reads NumPy's files, and tells samples, labels and splits by the names of their arrays."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from wp_common.data.splits import SPLIT_WORDS, TRAIN
from wp_common.errors import WeightPoolError, first_line, warn
from wp_common.files import require_file

_REMEDY = "give an .npz or .npy of numbers, a WAV or CSV file, or a folder of those or of images"
_ZIP, _NPY, _ZIP_ENTRY = b"PK", b"\x93NUMPY", b"PK\1\2"
_LABELS = ("y", "labels", "label", "targets", "target")
StoredSplit = tuple[list[np.ndarray], np.ndarray | None]  # an array for each input, and the labels


def is_archive(path: Path, max_bytes: int) -> bool:
    """True for an .npz, and false for an .npy. Any other file is refused."""
    with require_file(path, max_bytes).open("rb") as file:
        if not (start := file.read(len(_NPY))).startswith((_ZIP, _NPY)):
            raise WeightPoolError(f"{path} is no NumPy file; {_REMEDY}.")
    return start.startswith(_ZIP)


def holds_arrays(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(len(_NPY)).startswith((_ZIP, _NPY))


def read_arrays(path: Path, max_bytes: int) -> dict[str, np.ndarray]:
    try:
        return _read_npz(path, max_bytes) if is_archive(path, max_bytes) else {"x": _read_npy(path)}
    except (WeightPoolError, PermissionError):
        raise
    except Exception as error:  # zipfile, three decompressors and Python's parser have their own
        is_pickled = re.search("allow_pickle|Python objects", str(error))
        cause = (
            "holds pickled objects, which could run code"
            if is_pickled
            else f"is damaged ({first_line(error)})"
        )
        raise WeightPoolError(f"{path} {cause}; {_REMEDY}.") from error


def _read_npy(path: Path) -> np.ndarray:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if array.offset + array.nbytes != path.stat().st_size:
        raise ValueError("it is longer than its header says")
    return array


def _read_npz(path: Path, max_bytes: int) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        items = archive.zip.infolist()
        if (size := sum(item.file_size for item in items)) > max_bytes:
            raise WeightPoolError(
                f"{path} unpacks to {size:,} bytes, past the limit of {max_bytes:,}; give part of "
                "the data."
            )
        if any(_ZIP_ENTRY in item.extra + item.comment for item in items):
            raise ValueError("one entry of its directory runs into the next")
        if name := archive.zip.testzip():  # NumPy stops where a header says, before the checksum
            raise ValueError(f"{name} fails its check")
        return dict(archive)


def parts_of(
    arrays: Mapping[str, Any], inputs: Sequence[str], source: str
) -> dict[str, StoredSplit]:
    """By split. An array that looks like samples or labels is read, or else it is named."""
    left = {str(key): np.asarray(array) for key, array in arrays.items()}
    wanted = "x" if len(inputs) == 1 else " and ".join(inputs)
    remedy = (
        f"name the samples {wanted} and the labels y, each with _train, _val or _test after it if "
        "there is a split"
    )
    refusal = WeightPoolError(f"{source} holds {sorted(left)}; {remedy}.")
    stems = [(name, "x") if len(inputs) == 1 else (name,) for name in inputs]
    x = {}
    for split, words in SPLIT_WORDS.items():
        for affixes in (words, ("",)) if split == TRAIN else (words,):
            keys = [key for each in stems if (key := _key(left, each, affixes))]
            if split not in x and len({*keys}) == len(inputs):
                x[split] = [left.pop(key) for key in keys]
    if not x:
        raise refusal
    y = {split: left.pop(key) for split in x if (key := _key(left, _LABELS, SPLIT_WORDS[split]))}
    unlabelled = {split: each[0].shape[:1] for split, each in x.items() if split not in y}
    if unlabelled and (key := _key(left, _LABELS, ("",))):
        fitting = [split for split, count in unlabelled.items() if count == left[key].shape[:1]]
        if fitting or len(x) == 1:
            y[next(iter(fitting or x))] = left.pop(key)
        elif not y:
            raise refusal

    def looks_wanted(key: str, array: np.ndarray) -> bool:
        counts = [count for split, count in unlabelled.items() if split not in y]
        is_like_x = any(array.shape[1:] == each.shape[1:] for each in next(iter(x.values())))
        affixes = ["", *(word for words in SPLIT_WORDS.values() for word in words)]
        is_named = _key({key: array}, [*_LABELS, "x", *inputs], affixes)
        return bool(is_named or array.shape[:1] in counts or (is_like_x and array.ndim > 1))

    if unread := [key for key, array in left.items() if looks_wanted(key, array)]:
        warn(f"Of {source}, {sorted(unread)} are not read; {remedy}.")
    return {split: (each, y.get(split)) for split, each in x.items()}


def _key(arrays: Mapping[str, Any], stems: Sequence[str], affixes: Sequence[str]) -> str | None:
    """With an affix before or after a stem, whatever the case and the punctuation."""

    def plain(name: str) -> str:
        return re.sub(r"[\W_]", "", name.lower())

    for stem in stems:
        names = {plain(name) for affix in affixes for name in (stem + affix, affix + stem)}
        if keys := [key for key in arrays if plain(key) in names]:
            return min(keys, key=lambda key: not key.startswith(stem))
    return None
