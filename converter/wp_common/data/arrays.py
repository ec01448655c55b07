"""Reads NumPy's files, and tells samples, labels and splits by the names of their arrays."""

import math
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wp_common.data.samples import MAX_DATA_BYTES, SPLIT_WORDS, TRAIN, Data, Samples
from wp_common.errors import WeightPoolError, first_line, warn
from wp_common.files import require_file

_REMEDY = "give an .npz or .npy of numbers, a WAV or CSV file, or a folder of those or of images"
_ZIP, _NPY, _ZIP_ENTRY = b"PK", b"\x93NUMPY", b"PK\1\2"
_LABELS = ("y", "labels", "label", "targets", "target")
Shapes = Mapping[str, tuple[int | None, ...]]  # of a sample, for each input by name


def read_arrays(source: Any, inputs: Shapes) -> Data:
    """From a file, a dict like an .npz, or Data. A split by itself is one for training."""
    if isinstance(source, str | os.PathLike):
        return _by_name(_read_file(Path(source)), list(inputs), str(source))
    if isinstance(source, Mapping):
        return _by_name(source, list(inputs), "the data")
    data = source if isinstance(source, Data) else Data(source)
    if names := getattr(source, "class_names", None):  # as Keras's loaders set them
        data = replace(data, class_names=tuple(names))
    if not data.splits:
        raise WeightPoolError("The data has no samples; give at least one.")
    return data.map(lambda part: _as_samples(part, inputs))


def named_arrays(source: Any) -> Mapping[str, Any]:
    """Those of an .npz or a dict. Other data has none."""
    if isinstance(source, str | os.PathLike) and Path(source).suffix == ".npz":
        return _read_file(Path(source))
    return source if isinstance(source, Mapping) else {}


def _as_samples(part: Any, inputs: Shapes) -> Samples:
    if hasattr(part, "as_numpy_iterator"):
        return _of_dataset(part, inputs)
    if isinstance(part, np.ndarray):
        part = Samples([part])
    elif isinstance(part, tuple) and len(part) == 2:
        x, y = part
        x = [x.get(name) for name in inputs] if isinstance(x, dict) else x
        part = Samples(list(x) if isinstance(x, list | tuple) else [x], y)
    elif not isinstance(part, Samples):
        raise WeightPoolError(
            f"The data is a {type(part).__name__}; give a path, an array, a pair (x, y) or a "
            "tf.data.Dataset."
        )
    if len(part.x) != len(inputs):
        raise WeightPoolError(f"The model has the inputs {list(inputs)}; give an array for each.")
    labels = None if part.y is None else np.asarray(part.y)
    return replace(part, x=[*map(np.asarray, part.x)], y=labels)


def _of_dataset(dataset: Any, inputs: Shapes) -> Samples:
    """Its elements are x, (x, y) or (x, y, weights), in batches or not."""
    too_long = WeightPoolError("The dataset has no end, or is too large; give dataset.take(N).")
    if dataset.cardinality() == -1:
        raise too_long
    shape = next(iter(inputs.values()))
    batches, total_bytes = [], 0
    for element in dataset.as_numpy_iterator():
        part = _as_samples(element[:2] if isinstance(element, tuple) else (element, None), inputs)
        arrays = part.x if part.y is None else [*part.x, part.y]
        is_batch = arrays[0].ndim > len(shape) or arrays[0].size > math.prod(
            n or math.inf for n in shape
        )
        batches.append(arrays if is_batch else [each[None] for each in arrays])
        if (total_bytes := total_bytes + sum(each.nbytes for each in arrays)) > MAX_DATA_BYTES:
            raise too_long
    if len({tuple(each.shape[1:] for each in batch) for batch in batches}) != 1:
        raise WeightPoolError("The dataset is empty, or its samples differ in shape; mend that.")
    columns = [np.concatenate(column) for column in zip(*batches, strict=True)]
    return Samples(columns[: len(inputs)], *columns[len(inputs) :])


def is_archive(path: Path) -> bool:
    """True for an .npz, and false for an .npy. Any other file is refused."""
    with require_file(path, MAX_DATA_BYTES).open("rb") as file:
        if not (start := file.read(len(_NPY))).startswith((_ZIP, _NPY)):
            raise WeightPoolError(f"{path} is no NumPy file; {_REMEDY}.")
    return start.startswith(_ZIP)


def _read_file(path: Path) -> dict[str, np.ndarray]:
    try:
        return _read_npz(path) if is_archive(path) else {"x": _read_npy(path)}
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


def _read_npz(path: Path) -> dict[str, np.ndarray]:
    with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
        items = archive.zip.infolist()
        if (size := sum(item.file_size for item in items)) > MAX_DATA_BYTES:
            raise WeightPoolError(
                f"{path} unpacks to {size:,} bytes, past the limit of {MAX_DATA_BYTES:,}; give "
                "part of the data."
            )
        if any(_ZIP_ENTRY in item.extra + item.comment for item in items):
            raise ValueError("one entry of its directory runs into the next")
        if name := archive.zip.testzip():  # NumPy stops where a header says, before the checksum
            raise ValueError(f"{name} fails its check")
        return dict(archive)


def _by_name(arrays: Mapping[str, Any], inputs: Sequence[str], source: str) -> Data:
    """An array that looks like samples or labels is read, or else it is named."""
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
    return Data.of({split: Samples(each, y.get(split)) for split, each in x.items()})


def _key(arrays: Mapping[str, Any], stems: Sequence[str], affixes: Sequence[str]) -> str | None:
    """With an affix before or after a stem, whatever the case and the punctuation."""

    def plain(name: str) -> str:
        return re.sub(r"[\W_]", "", name.lower())

    for stem in stems:
        names = {plain(name) for affix in affixes for name in (stem + affix, affix + stem)}
        if keys := [key for key in arrays if plain(key) in names]:
            return min(keys, key=lambda key: not key.startswith(stem))
    return None
