"""Reads a folder of images with a subfolder for each class."""

import math
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from wp_common.data.folders import class_order, files_in, split_folders, subfolders
from wp_common.data.pixels import in_pixel_range
from wp_common.data.resizing import BILINEAR, NEAREST, RESIZINGS, bilinear
from wp_common.data.samples import MAX_DATA_BYTES, Data, ModelInterface, Samples
from wp_common.errors import WeightPoolError, warn
from wp_common.input_record import InputRecord
from wp_common.progress import progress
from wp_common.task import answer_kind, answers

_MODES = {1: "L", 3: "RGB", 4: "RGBA"}
_TRIED_IMAGES = 256
_SURELY_BETTER = 2.5  # standard errors


def read_images(path: Path, model: ModelInterface, record: InputRecord) -> Data:
    """Pixels from 0 to 255."""
    shape = model.shape
    if len(shape) not in (2, 3) or (*shape, 1)[2] not in _MODES:
        raise WeightPoolError(f"The model takes samples of {shape}, not images; give an .npz.")
    folders = split_folders(path)
    names = {each.name for folder in folders.values() for each in subfolders(folder)}
    classes = class_order(names, record.class_names)
    first = next(iter(folders.values()))
    resizing = record.resizing or _resizing_that_suits(first, model, record)
    splits = {}
    resized: list[Path] = []
    for split, folder in folders.items():
        splits[split], changed = _read_split(folder, shape, classes, resizing)
        resized += changed
    if resized:
        size = f"{shape[0]}x{shape[1]} ({resizing})"
        warn(f"Resized {len(resized)} of the images to {size}, such as {resized[0]}.")
    return Data.of(splits, class_names=classes, resizing=resizing if resized else None)


def usual_size(folder: Path) -> tuple[int, int]:
    """The height and width that most of a hundred of its images have."""
    files = files_in(folder)
    images = (_open(folder / file, (1, 1)) for file in files[:: len(files) // 100 + 1])
    sizes = Counter((image.height, image.width) for image in images if image)
    if not sizes:
        raise _no_images(folder)
    return sizes.most_common(1)[0][0]


def _read_split(
    folder: Path, shape: tuple[int, ...], classes: Sequence[str], resizing: str
) -> tuple[Samples, list[Path]]:
    """Also the files that had another size."""
    files = files_in(folder)
    if len(files) * math.prod(shape) > MAX_DATA_BYTES:
        raise WeightPoolError(
            f"{folder} is past the limit of {MAX_DATA_BYTES:,} bytes; give part of it."
        )
    x = np.empty((len(files), *shape), np.uint8)
    read: list[Path] = []
    resized = []
    for file in progress("Reading images", files):
        if (not classes or len(file.parts) > 1) and (image := _open(folder / file, shape)):
            x[len(read)] = _resized(image, shape, resizing)
            read.append(file)
            if (image.height, image.width) != shape[:2]:
                resized.append(file)
    if not read:
        raise _no_images(folder)
    if skipped := sorted({*files} - {*read}):
        warn(f"Skipped {len(skipped)} of the files, such as {skipped[0]}: no image of a class.")
    labels = np.array([classes.index(file.parts[0]) for file in read]) if classes else None
    return Samples([x[: len(read)]], labels), resized


def _resizing_that_suits(folder: Path, model: ModelInterface, record: InputRecord) -> str:
    """Keras's way, unless the model tells the folder's classes apart surely better in another."""
    if not model.predict:
        return BILINEAR
    files = [file for file in files_in(folder) if len(file.parts) > 1]
    tried: dict[str, list[np.ndarray]] = {way: [] for way in RESIZINGS}
    names = []
    for row in np.random.default_rng(0).permutation(len(files))[:_TRIED_IMAGES]:
        image = _open(folder / files[row], model.shape)
        if image and (image.height, image.width) != model.shape[:2]:
            names.append(files[row].parts[0])
            for way, images in tried.items():
                images.append(_resized(image, model.shape, way))
    if len({*names}) < 2:
        return BILINEAR
    labels = np.unique(names, return_inverse=True)[1]
    right = {}
    for way, images in tried.items():
        x = in_pixel_range(Samples([np.stack(images)]), record.pixel_range).x
        right[way] = _told_apart(model.heads, model.predict(x), labels)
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
    try:
        with Image.open(path) as stored:
            image = ImageOps.exif_transpose(stored)
            if image.mode.startswith("I"):  # 16-bit grey, which convert() would clip
                image = Image.fromarray((np.asarray(image) >> 8).astype(np.uint8))
            return image.convert("RGBA").convert(_MODES[(*shape, 1)[2]])
    except Exception:  # each of Pillow's decoders fails in its own way
        return None
