"""Reads a folder of images with a subfolder for each class."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from wp_common.data.folders import files_in, split_folders, subfolders, warn_of_unused
from wp_common.data.resizing import BILINEAR, NEAREST, RESIZINGS, bilinear
from wp_common.errors import WeightPoolError, warn
from wp_common.progress import progress

_MODES = {1: "L", 3: "RGB", 4: "RGBA"}
_TRIED_IMAGES = 256
# Picks a way of resizing, from the same images resized in each way, and their labels.
ResizingChooser = Callable[[dict[str, np.ndarray], np.ndarray], str]


class ImageFolder:
    def __init__(self, path: Path, order: Sequence[str] = ()) -> None:
        """Classes are numbered in order of name, or as in `order` if that has all their names."""
        self.path = path
        self.splits, self._unused = split_folders(path)
        names = {each.name for split in self.splits.values() for each in subfolders(split)}
        self.classes = list(order) if names and names <= {*order} else sorted(names)
        self.resizing: str | None = None  # of the images that have been read, if any needed it

    def read(
        self, shape: tuple[int, ...], max_bytes: int, resizing: str | ResizingChooser = BILINEAR
    ) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
        """Pixels from 0 to 255 and labels, by split."""
        if len(shape) not in (2, 3) or (*shape, 1)[2] not in _MODES:
            raise WeightPoolError(f"The model takes samples of {shape}, not images; give an .npz.")
        warn_of_unused(self.path, self._unused)
        way = resizing if isinstance(resizing, str) else self._chosen(shape, resizing)
        return {name: self._read(each, shape, max_bytes, way) for name, each in self.splits.items()}

    def _label(self, file: Path) -> int | None:
        if not self.classes:
            return 0
        return self.classes.index(file.parts[0]) if len(file.parts) > 1 else None

    def _chosen(self, shape: tuple[int, ...], choose: ResizingChooser) -> str:
        files = files_in(folder := next(iter(self.splits.values())))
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
        files = files_in(folder)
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
    files = files_in(folder)
    images = (_open(folder / file, (1, 1)) for file in files[:: len(files) // 100 + 1])
    sizes = Counter((image.height, image.width) for image in images if image)
    if not sizes:
        raise _no_images(folder)
    return sizes.most_common(1)[0][0]


def _no_images(folder: Path) -> WeightPoolError:
    return WeightPoolError(
        f"{folder} holds no images or recordings; put them in a subfolder for each class."
    )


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
