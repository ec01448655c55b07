"""Reads a folder of images with a subfolder for each class."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from wp_common.errors import WeightPoolError, warn
from wp_common.progress import progress
from wp_common.resizing import BILINEAR, NEAREST, RESIZINGS, bilinear
from wp_common.splits import SPLIT_WORDS, TRAIN, split_named

_MODES = {1: "L", 3: "RGB", 4: "RGBA"}
_TRIED_IMAGES = 256
# Picks a way of resizing, from the same images resized in each way, and their labels.
ResizingChooser = Callable[[dict[str, np.ndarray], np.ndarray], str]


class ImageFolder:
    def __init__(self, path: Path, order: Sequence[str] = ()) -> None:
        """Classes are numbered in order of name, or as in `order` if that has all their names."""
        self.path = path
        self.splits, self._unused = _splits(path)
        names = {each.name for split in self.splits.values() for each in _subfolders(split)}
        self.classes = list(order) if names and names <= {*order} else sorted(names)
        self.resizing: str | None = None  # of the images that have been read, if any needed it

    def read(
        self, shape: tuple[int, ...], max_bytes: int, resizing: str | ResizingChooser = BILINEAR
    ) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
        """Pixels from 0 to 255 and labels, by split."""
        if len(shape) not in (2, 3) or (*shape, 1)[2] not in _MODES:
            raise WeightPoolError(f"The model takes samples of {shape}, not images; give an .npz.")
        if self._unused:
            warn(
                f"Of {self.path}, {[each.name for each in self._unused]} are not read; name the "
                "splits train, val and test, and give each a subfolder for each class."
            )
        way = resizing if isinstance(resizing, str) else self._chosen(shape, resizing)
        return {name: self._read(each, shape, max_bytes, way) for name, each in self.splits.items()}

    def _label(self, file: Path) -> int | None:
        if not self.classes:
            return 0
        return self.classes.index(file.parts[0]) if len(file.parts) > 1 else None

    def _chosen(self, shape: tuple[int, ...], choose: ResizingChooser) -> str:
        files = _files(folder := next(iter(self.splits.values())))
        tried: dict[str, list[np.ndarray]] = {way: [] for way in RESIZINGS}
        labels = []
        for row in np.random.default_rng(0).permutation(len(files))[:_TRIED_IMAGES]:
            image, label = _open(folder / files[row], shape), self._label(files[row])
            if image and label is not None and (image.height, image.width) != shape[:2]:
                labels.append(label)
                for way, images in tried.items():
                    images.append(_resized(image, shape, way))
        if len({*labels}) < 2:
            return BILINEAR
        return choose({way: np.stack(images) for way, images in tried.items()}, np.array(labels))

    def _read(
        self, folder: Path, shape: tuple[int, ...], max_bytes: int, resizing: str
    ) -> tuple[np.ndarray, np.ndarray | None]:
        files = _files(folder)
        if len(files) * math.prod(shape) > max_bytes:
            raise WeightPoolError(
                f"{folder} is past the limit of {max_bytes:,} bytes; give part of it."
            )
        x = np.empty((len(files), *shape), np.uint8)
        labels: list[int] = []
        changed, skipped = [], []
        for file in progress("Reading images", files):
            if (label := self._label(file)) is None or not (image := _open(folder / file, shape)):
                skipped.append(file)
                continue
            if (image.height, image.width) == shape[:2]:
                x[len(labels)] = np.asarray(image).reshape(shape)
            else:
                changed.append(file)
                x[len(labels)] = _resized(image, shape, resizing)
            labels.append(label)
        if not labels:
            raise _no_images(folder)
        if changed:
            self.resizing = resizing
            size = f"{shape[0]}x{shape[1]} ({resizing})"
            warn(f"Resized {len(changed)} of the images to {size}, such as {changed[0]}.")
        if skipped:
            warn(f"Skipped {len(skipped)} of the files, such as {skipped[0]}: no image of a class.")
        return x[: len(labels)], np.array(labels) if self.classes else None


def read_image_folder(
    folder: Path, shape: tuple[int, ...], max_bytes: int
) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
    return ImageFolder(folder).read(shape, max_bytes)


def class_names(folder: Path) -> list[str]:
    return ImageFolder(folder).classes


def usual_size(folder: Path) -> tuple[int, int]:
    """The height and width that most of a hundred of its images have."""
    files = _files(folder)
    images = (_open(folder / file, (1, 1)) for file in files[:: len(files) // 100 + 1])
    sizes = Counter((image.height, image.width) for image in images if image)
    if not sizes:
        raise _no_images(folder)
    return sizes.most_common(1)[0][0]


def _no_images(folder: Path) -> WeightPoolError:
    return WeightPoolError(f"{folder} holds no images; put them in a subfolder for each class.")


def _splits(folder: Path) -> tuple[dict[str, Path], list[Path]]:
    """The folder of each split, and the folders beside them that are none."""
    inside = _subfolders(folder := _unwrapped(folder))
    usable = [each for each in inside if _is_split(each)]
    if not usable and all(split_named(each.name) for each in inside):
        usable = inside  # with no labels
    found = {split_named(each.name): each for each in sorted(usable, key=lambda p: -len(p.name))}
    if not found:
        return {TRAIN: folder}, []
    splits = {split: _unwrapped(found[split], True) for split in SPLIT_WORDS if split in found}
    return splits, [each for each in inside if each not in found.values()]


def _unwrapped(folder: Path, is_in_split: bool = False) -> Path:
    """Past any folder that only holds the one with the data, as an unpacked archive does."""
    while len(inside := _subfolders(folder)) == 1 and _subfolders(inner := inside[0]):
        is_only_split = split_named(inner.name) and not any(map(_is_split, _subfolders(inner)))
        if _holds_images(inner) or (is_only_split and not is_in_split):
            break
        folder = inner
    return folder


def _is_split(folder: Path) -> bool:
    """A class may be called train or valid too, but then it holds images and not classes."""
    return bool(split_named(folder.name) and _subfolders(folder) and not _holds_images(folder))


def _holds_images(folder: Path) -> bool:
    """More of them than folders, so that a picture beside a README does not count."""
    suffixes = Image.registered_extensions()
    count = sum(path.suffix.lower() in suffixes for path in folder.glob("[!.]*"))
    return count > len(_subfolders(folder))


def _subfolders(folder: Path) -> list[Path]:
    return sorted(path for path in folder.glob("*") if path.is_dir() and not _is_hidden(path.name))


def _files(folder: Path) -> list[Path]:
    """Relative to `folder`. A class's folder may be a link, which rglob would not follow."""
    paths = [*folder.glob("*"), *(path for each in _subfolders(folder) for path in each.rglob("*"))]
    files = (path.relative_to(folder) for path in sorted(paths) if path.is_file())
    return [file for file in files if not any(map(_is_hidden, file.parts))]


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _resized(image: Image.Image, shape: tuple[int, ...], resizing: str) -> np.ndarray:
    if resizing == BILINEAR:
        return bilinear(np.asarray(image), shape[0], shape[1]).reshape(shape)
    method = Image.Resampling.NEAREST if resizing == NEAREST else Image.Resampling.BILINEAR
    return np.asarray(image.resize((shape[1], shape[0]), method)).reshape(shape)


def _open(path: Path, shape: tuple[int, ...]) -> Image.Image | None:
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            return image.convert("RGBA").convert(_MODES[(*shape, 1)[2]])
    except Exception:  # each of Pillow's decoders fails in its own way
        return None
