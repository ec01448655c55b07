"""Reads a folder of images with a subfolder for each class."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
from PIL import Image

from wp_common.data.folders import (
    files_in,
    is_image,
    number_classes,
    split_folders,
    subfolders,
    with_classes,
)
from wp_common.data.input_units import in_pixel_range, pixel_range_shown
from wp_common.data.resizing import BILINEAR, NEAREST, RESIZINGS, bilinear
from wp_common.data.samples import MAX_DATA_BYTES, Data, ModelInterface, Samples
from wp_common.errors import WeightPoolError, warn
from wp_common.progress import progress
from wp_common.task import answer_kind, answers

_MODES = {1: "L", 3: "RGB", 4: "RGBA"}
_TRIED_IMAGES = 256
_SURELY_BETTER = 2.5  # standard errors


def read_images(path: Path, model: ModelInterface) -> Data:
    """Pixels from 0 to 255, with the record that turns them into the model's units."""
    shape, record = model.shape, model.record
    if len(shape) not in (2, 3) or (*shape, 1)[2] not in _MODES:
        raise WeightPoolError(f"The model takes samples of {shape}, not images; give an .npz.")
    folders = split_folders(path)
    files = {split: [*filter(is_image, files_in(folder))] for split, folder in folders.items()}
    sources = with_classes(files, folders, model)
    counts = Counter(name for part in sources.values() for name in part.values() if name)
    # A class's folder may be empty, and still holds its place.
    counts.update(each.name for folder in folders.values() for each in subfolders(folder))
    classes, numbers = number_classes(counts, model)
    if not (record.pixel_range and record.resizing):  # before the long read
        tried, names = _tried(next(iter(sources.values())), shape, path)
        pixel_range = record.pixel_range or pixel_range_shown(model, tried[BILINEAR])
        resizing = record.resizing or _resizing_that_suits(tried, names, model, pixel_range)
    else:
        pixel_range, resizing = record.pixel_range, record.resizing
    splits, is_resized = {}, False
    for split, folder in folders.items():
        splits[split], sizes = _read_split(folder, sources[split], shape, numbers, resizing)
        is_resized |= sizes != {shape[:2]}
    record = replace(
        record, pixel_range=pixel_range, resizing=resizing if is_resized else record.resizing
    )
    return Data.of(splits, class_names=classes, record=record)


def usual_size(folder: Path) -> tuple[int, int]:
    """The height and width that most of a hundred of its images have."""
    files = files_in(folder)
    images = (_open(folder / file, (1, 1)) for file in files[:: len(files) // 100 + 1])
    sizes = Counter((image.height, image.width) for image in images if image)
    if not sizes:
        raise _no_images(folder)
    return sizes.most_common(1)[0][0]


def _read_split(
    folder: Path,
    files: dict[Path, str | None],
    shape: tuple[int, ...],
    numbers: dict[str, int],
    resizing: str,
) -> tuple[Samples, set[tuple[int, ...]]]:
    """Also the sizes that the images had."""
    if len(files) * math.prod(shape) > MAX_DATA_BYTES:
        raise WeightPoolError(
            f"{folder} is past the limit of {MAX_DATA_BYTES:,} bytes; give part of it."
        )
    x = np.empty((len(files), *shape), np.uint8)
    read: list[Path] = []
    sizes: set[tuple[int, ...]] = set()
    for file, name in progress("Reading images", files.items()):
        if (name or not numbers) and (image := _open(file, shape)):
            x[len(read)] = _resized(image, shape, resizing)
            read.append(file)
            sizes.add((image.height, image.width))
    if not read:
        raise _no_images(folder)
    if skipped := sorted({*files_in(folder)} - {file.relative_to(folder) for file in read}):
        warn(f"Skipped {len(skipped)} of the files, such as {skipped[0]}: no image of a class.")
    labels = np.array([numbers[files[file] or ""] for file in read]) if numbers else None
    return Samples([x[: len(read)]], labels), sizes


def _tried(
    files: dict[Path, str | None], shape: tuple[int, ...], folder: Path
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Some of the images, resized in each way, and their classes."""
    tried: dict[str, list[np.ndarray]] = {way: [] for way in RESIZINGS}
    names = []
    paths = [*files]
    for row in np.random.default_rng(0).permutation(len(paths))[:_TRIED_IMAGES]:
        if image := _open(paths[row], shape):
            names.append(files[paths[row]] or "")
            for way, images in tried.items():
                images.append(_resized(image, shape, way))
    if not names:
        raise _no_images(folder)
    return {way: np.stack(images) for way, images in tried.items()}, names


def _resizing_that_suits(
    tried: dict[str, np.ndarray],
    names: list[str],
    model: ModelInterface,
    pixel_range: Sequence[float],
) -> str:
    """Keras's way, unless the model tells the folder's classes apart surely better in another."""
    if not model.predict or len({*names}) < 2 or np.array_equal(tried[BILINEAR], tried[NEAREST]):
        return BILINEAR
    labels = np.unique(names, return_inverse=True)[1]
    right = {
        way: _told_apart(model.heads, model.predict([in_pixel_range(x, pixel_range)]), labels)
        for way, x in tried.items()
    }
    best = max(right, key=lambda way: right[way].sum())
    gains = right[best].astype(int) - right[BILINEAR]
    return best if gains.sum() > _SURELY_BETTER * np.sqrt(np.abs(gains).sum()) else BILINEAR


def _told_apart(
    heads: Sequence[str], outputs: Sequence[np.ndarray], labels: np.ndarray
) -> np.ndarray:
    """Which samples have the usual label of their answer, whatever the order of the labels."""
    found = [np.full(len(labels), False)]
    for head, output in zip(heads, outputs, strict=True):
        if output.ndim > 1 and output[0].size == output.shape[-1]:
            said = answers(output, answer_kind(head, output.shape))[:, 0]
            usual = [np.bincount(labels[said == answer]).argmax() for answer in said]
            found.append(np.equal(usual, labels))
    return max(found, key=np.sum)


def _no_images(folder: Path) -> WeightPoolError:
    return WeightPoolError(
        f"{folder} holds no images or recordings; put them in a subfolder for each class."
    )


def _resized(image: Image.Image, shape: tuple[int, ...], resizing: str) -> np.ndarray:
    if resizing == BILINEAR and (image.height, image.width) != shape[:2]:
        return bilinear(np.asarray(image), shape[0], shape[1]).reshape(shape)
    method = Image.Resampling.NEAREST if resizing == NEAREST else Image.Resampling.BILINEAR
    return np.asarray(image.resize((shape[1], shape[0]), method)).reshape(shape)


def _open(path: Path, shape: tuple[int, ...]) -> Image.Image | None:
    """As Keras's loaders see it: they do not turn a photo by its EXIF orientation."""
    try:
        with Image.open(path) as stored:
            image: Image.Image = stored
            if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            elif image.mode == "P":  # whose transparency convert() would warn of
                image = image.convert("RGBA")
            return image.convert(_MODES[(*shape, 1)[2]])
    except Exception:  # each of Pillow's decoders fails in its own way
        return None
