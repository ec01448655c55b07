"""Reads a folder of images with a subfolder for each class."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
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
from wp_common.data.resizing import BILINEAR, MODES, NEAREST, RESIZINGS, ImageShape, resized
from wp_common.data.samples import MAX_DATA_BYTES, Data, ModelInterface, Samples
from wp_common.errors import WeightPoolError, warn
from wp_common.progress import progress
from wp_common.task import answer_kind, answers

_TRIED_IMAGES = 256
_SURELY_BETTER = 2.5  # standard errors


def read_images(path: Path, model: ModelInterface) -> Data:
    """Pixels from 0 to 255, with the record that turns them into the model's units."""
    folders = split_folders(path)
    files = {split: [*filter(is_image, files_in(folder))] for split, folder in folders.items()}
    sources = with_classes(files, folders, model)
    counts = Counter(name for part in sources.values() for name in part.values() if name)
    # A class's folder may be empty, and still holds its place.
    counts.update(each.name for folder in folders.values() for each in subfolders(folder))
    classes, numbers = number_classes(counts, model)
    record = model.record
    if not (record.pixel_range and record.resizing):  # before the long read
        tried, names = _tried(next(iter(sources.values())), model, path)
        ends = record.pixel_range or pixel_range_shown(model, tried[BILINEAR])
        way = record.resizing or _resizing_that_suits(tried, names, model, ends)
        record = replace(record, pixel_range=ends, resizing=way)
    splits, sizes = {}, set[tuple[int, ...]]()
    for split, folder in folders.items():
        splits[split] = _read_split(
            folder, sources[split], replace(model, record=record), numbers, sizes
        )
    if sizes == {_shape_of(model)[:2]}:  # then nothing shows how they were resized
        record = replace(record, resizing=model.record.resizing)
    return Data.of(splits, class_names=classes, record=record)


def usual_size(folder: Path) -> tuple[int, ...]:
    """The height and width that most of a hundred of its images have."""
    files = files_in(folder)
    images = _opened([folder / file for file in files[:: len(files) // 100 + 1]], 1, folder)
    return Counter(pixels.shape[:2] for _, pixels in images).most_common(1)[0][0]


def _read_split(
    folder: Path,
    files: dict[Path, str | None],
    model: ModelInterface,
    numbers: dict[str, int],
    sizes: set[tuple[int, ...]],
) -> Samples:
    """Adds to the `sizes` that images had."""
    if len(files) * math.prod(model.shape) > MAX_DATA_BYTES:
        raise WeightPoolError(
            f"{folder} is past the limit of {MAX_DATA_BYTES:,} bytes; give part of it."
        )
    x, shape = np.empty((len(files), *model.shape), np.uint8), _shape_of(model)
    read: list[Path] = []
    labelled = [file for file, name in files.items() if name]
    for file, pixels in _opened(
        progress("Reading images", labelled or files), shape.channels, folder
    ):
        fitted = resized(pixels, shape, model.record.resizing, model.record.fit)
        x[len(read)] = fitted.reshape(model.shape)
        read.append(file)
        sizes.add(pixels.shape[:2])
    if skipped := sorted({*files_in(folder)} - {file.relative_to(folder) for file in read}):
        warn(f"Skipped {len(skipped)} of the files, such as {skipped[0]}: no image of a class.")
    labels = np.array([numbers[files[file] or ""] for file in read]) if labelled else None
    return Samples([x[: len(read)]], labels)


def _tried(
    files: dict[Path, str | None], model: ModelInterface, folder: Path
) -> tuple[dict[str, np.ndarray], list[str]]:
    """Some of the images, resized in each way, and their classes."""
    tried: dict[str, list[np.ndarray]] = {way: [] for way in RESIZINGS}
    names, paths, shape = [], [*files], _shape_of(model)
    rows = np.random.default_rng(0).permutation(len(paths))[:_TRIED_IMAGES]
    for file, pixels in _opened([paths[row] for row in rows], shape.channels, folder):
        names.append(files[file] or "")
        for way, images in tried.items():
            images.append(resized(pixels, shape, way, model.record.fit).reshape(model.shape))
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


def _shape_of(model: ModelInterface) -> ImageShape:
    if not (shape := ImageShape.of(model.shape)):
        raise WeightPoolError(
            f"The model takes samples of {model.shape}, not images; give an .npz."
        )
    return shape


def _opened(
    files: Iterable[Path], channels: int, folder: Path
) -> Iterator[tuple[Path, np.ndarray]]:
    """Those that are images, as Keras's loaders see them: not turned by an EXIF orientation."""
    pixels = None
    for file in files:
        try:
            with Image.open(file) as stored:
                image: Image.Image = stored
                if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip
                    image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
                elif image.mode == "P":  # whose transparency convert() would warn of
                    image = image.convert("RGBA")
                pixels = np.atleast_3d(np.asarray(image.convert(MODES[channels])))
        except Exception:  # each of Pillow's decoders fails in its own way
            continue
        yield file, pixels
    if pixels is None:
        raise WeightPoolError(
            f"{folder} holds no images or recordings; put them in a subfolder for each class."
        )
