"""Reads a folder of images with a subfolder for each class."""

import math
from collections import Counter
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from wp_common.errors import WeightPoolError, warn
from wp_common.progress import progress

_MODES = {1: "L", 3: "RGB", 4: "RGBA"}


def read_image_folder(
    folder: Path, shape: tuple[int, ...], max_bytes: int
) -> dict[str, tuple[np.ndarray, np.ndarray | None]]:
    """Pixels from 0 to 255 and labels, by split. Classes are numbered in order of name."""
    if len(shape) not in (2, 3) or (*shape, 1)[2] not in _MODES:
        raise WeightPoolError(f"The model takes samples of {shape}, not images; give an .npz.")
    splits, classes = _splits(folder), class_names(folder)
    return {name: _read_split(split, classes, shape, max_bytes) for name, split in splits.items()}


def class_names(folder: Path) -> list[str]:
    return sorted({each.name for split in _splits(folder).values() for each in _subfolders(split)})


def usual_size(folder: Path) -> tuple[int, int]:
    """The height and width that most of a hundred of its images have."""
    files = [path for path in sorted(folder.rglob("*")) if path.is_file()]
    images = (_open(path, (1, 1)) for path in files[:: len(files) // 100 + 1])
    sizes = Counter((image.height, image.width) for image in images if image)
    if not sizes:
        raise WeightPoolError(f"{folder} holds no images; put them in a subfolder for each class.")
    return sizes.most_common(1)[0][0]


def _splits(folder: Path) -> dict[str, Path]:
    splits = {name: folder / name for name in ("train", "test") if _subfolders(folder / name)}
    return splits or {"train": folder}


def _subfolders(folder: Path) -> list[Path]:
    return [path for path in folder.glob("*") if path.is_dir() and not _is_hidden(path.name)]


def _is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "__MACOSX"


def _read_split(
    folder: Path, classes: list[str], shape: tuple[int, ...], max_bytes: int
) -> tuple[np.ndarray, np.ndarray | None]:
    numbers = {name: number for number, name in enumerate(classes)}
    files = [
        path.relative_to(folder)
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not any(map(_is_hidden, path.relative_to(folder).parts))
    ]
    if len(files) * math.prod(shape) > max_bytes:
        raise WeightPoolError(
            f"{folder} is past the limit of {max_bytes:,} bytes; give part of it."
        )
    x = np.empty((len(files), *shape), np.uint8)
    labels: list[int] = []
    resized, skipped = [], []
    for file in progress("Reading images", files):
        image = _open(folder / file, shape) if not classes or len(file.parts) > 1 else None
        if image is None:
            skipped.append(file)
            continue
        if image.size != (shape[1], shape[0]):
            resized.append(file)
            image = image.resize((shape[1], shape[0]), Image.Resampling.BILINEAR)
        x[len(labels)] = np.asarray(image).reshape(shape)
        labels.append(numbers.get(file.parts[0], 0))
    if not labels:
        raise WeightPoolError(f"{folder} holds no images; put them in a subfolder for each class.")
    if resized:
        warn(
            f"Resized {len(resized)} of the images to {shape[0]}x{shape[1]}, such as {resized[0]}."
        )
    if skipped:
        warn(f"Skipped {len(skipped)} of the files, such as {skipped[0]}: no image of a class.")
    return x[: len(labels)], np.array(labels) if classes else None


def _open(path: Path, shape: tuple[int, ...]) -> Image.Image | None:
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            return image.convert("RGBA").convert(_MODES[(*shape, 1)[2]])
    except (OSError, ValueError, SyntaxError, Image.DecompressionBombError):
        return None
