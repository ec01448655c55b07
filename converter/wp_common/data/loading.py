"""Reads DATA: an .npz, an .npy, a folder of images, or WAV and CSV recordings."""

import math
import os
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from wp_common.data.arrays import holds_arrays, is_archive, parts_of, read_arrays
from wp_common.data.folders import is_recording
from wp_common.data.images import ImageFolder, ResizingChooser, usual_size
from wp_common.data.labels import class_counts
from wp_common.data.recordings import Recordings, holds_recordings
from wp_common.data.resizing import BILINEAR
from wp_common.data.splits import SPLIT_WORDS
from wp_common.data.wav_files import require_waveform
from wp_common.errors import WeightPoolError
from wp_common.files import PathLike, require_file
from wp_common.layouts import ChannelsFirst, samples_with_channels_last, shape_with_channels_first
from wp_common.streams import in_windows

MAX_DATA_BYTES = 16 << 30
Shapes = Mapping[str, tuple[int, ...]]  # of one sample, for each input by name
OutputShapes = Sequence[tuple[int, ...]]


@dataclass
class Samples:
    x: list[np.ndarray]  # an array for each input of the model
    y: np.ndarray | None = None
    recordings: np.ndarray | None = None  # the number of the one that each was cut from
    whole: np.ndarray | None = None  # the one recording, if these are its windows a hop apart

    def __len__(self) -> int:
        return len(self.x[0])

    def select(self, rows: Any) -> "Samples":
        rest = (None if each is None else each[rows] for each in (self.y, self.recordings))
        return Samples([x[rows] for x in self.x], *rest)


@dataclass
class Data:
    train: Samples | None = None
    test: Samples | None = None
    class_names: tuple[str, ...] = ()  # of a folder, or of a column of labels
    validation: Samples | None = None  # that the model was not trained on
    resizing: str | None = None  # how a folder's images got the model's size, if they lacked it
    found: str = ""  # what `described` said, before any labels were set aside
    channels: tuple[str, ...] = ()  # the columns of CSV files that were read, in order

    @property
    def splits(self) -> dict[str, Samples]:
        return {name: part for name in SPLIT_WORDS if (part := getattr(self, name)) is not None}

    def described(self, has_classes: bool) -> str:
        """A line for each split. Whole numbers are counted as classes only if it `has_classes`."""
        lines = [f"The channels are {', '.join(map(repr, self.channels))}.\n"] * bool(self.channels)
        for name, part in self.splits.items():
            counts = class_counts(part.y, self.class_names) * bool(has_classes or self.class_names)
            classes = f", of {counts}" if counts else ""
            if part.whole is not None and len(self.splits) == 1:
                lines.append(f"The recording has {len(part):,} windows{classes}.\n")
                continue
            lines.append(f"The {name} split has {len(part):,} samples{classes}.\n")
        return "".join(lines)

    def map(self, change: Callable[[Samples], Samples]) -> "Data":
        changed: dict[str, Any] = {name: change(part) for name, part in self.splits.items()}
        return replace(self, **changed)

    @property
    def training(self) -> Samples:
        return next(part for part in (self.train, self.validation, self.test) if part is not None)

    @property
    def testing(self) -> Samples:
        return next(part for part in (self.test, self.validation, self.train) if part is not None)


def load_data(
    path: Any,
    shapes: Shapes,
    outputs: OutputShapes = (),
    class_order: Sequence[str] = (),
    resizing: str | ResizingChooser = BILINEAR,
    hop: int | None = None,
    rate: int | None = None,
    channels: Sequence[str] = (),
) -> Data:
    """From a path, or from anything that `as_data` takes.

    `class_order` and `resizing` are for images. With a `hop`, a recording is cut into windows.
    `rate` is that of a model that takes waveforms in +/-1, and `channels` order a CSV's columns.
    """
    if not isinstance(path, str | os.PathLike):
        data = as_data(path, shapes)
    elif holds_recordings(Path(path)):
        if len(shapes) > 1:
            raise WeightPoolError(
                "A recording feeds one input, and the model has more; give an .npz."
            )
        reader = Recordings(Path(path), next(iter(shapes.values())), rate, channels)
        data = _recorded(reader, class_order, bool(hop))
    elif not Path(path).is_dir():
        data = _named(read_arrays(Path(path), MAX_DATA_BYTES), shapes, path)
    elif len(shapes) > 1:
        raise WeightPoolError(
            "An image folder feeds one input, and the model has more; give an .npz."
        )
    else:
        folder = ImageFolder(Path(path), class_order)
        found = folder.read(next(iter(shapes.values())), MAX_DATA_BYTES, resizing)
        parts: dict[str, Any] = {split: Samples([x], y) for split, (x, y) in found.items()}
        data = Data(**parts, class_names=tuple(folder.classes), resizing=folder.resizing)
    if hop and len(shapes) == 1:
        data = data.map(lambda samples: _in_windows(samples, next(iter(shapes.values())), hop))
    data = data.map(lambda samples: conform(samples, shapes, outputs))
    for part in data.splits.values() if rate else ():
        require_waveform(part.x[0], "The data")
    return data


def _recorded(reader: Recordings, class_order: Sequence[str], slides: bool) -> Data:
    if slides and (whole := reader.one_long_recording()) is not None:
        return Data(Samples([whole]), channels=tuple(reader.channels))
    found = reader.read(MAX_DATA_BYTES, class_order)
    parts: dict[str, Any] = {split: Samples([x], *rest) for split, (x, *rest) in found.items()}
    return Data(**parts, class_names=tuple(reader.classes), channels=tuple(reader.channels))


def _in_windows(samples: Samples, shape: tuple[int, ...], hop: int) -> Samples:
    whole = np.asarray(samples.x[0])
    x, y = in_windows(whole, samples.y, shape or (1,), hop)
    if x is whole:
        return samples
    return Samples([x, *samples.x[1:]], y, np.zeros(len(x), int), whole)


def as_data(data: Any, names: Collection[str]) -> Data:
    """For samples in memory: an array, a pair (x, y), a dict like an .npz, Samples or Data."""
    if isinstance(data, Mapping):
        return _named(data, names, "the data")
    data = data if isinstance(data, Data) else Data(data)
    if not data.splits:
        raise WeightPoolError("The data has no samples; give at least one.")
    return data.map(lambda part: _as_samples(part, names))


def _as_samples(part: Any, names: Collection[str]) -> Samples:
    if isinstance(part, np.ndarray):
        return Samples([part])
    if isinstance(part, tuple) and len(part) == 2:
        x, y = part
        x = [x.get(name) for name in names] if isinstance(x, dict) else x
        return Samples(list(x) if isinstance(x, list | tuple) else [x], y)
    if not isinstance(part, Samples):
        raise WeightPoolError(
            f"The data is a {type(part).__name__}; give a path, an array, or a pair (x, y)."
        )
    return part


def _named(arrays: Mapping[str, Any], names: Collection[str], source: PathLike) -> Data:
    found = parts_of(arrays, list(names), str(source))
    parts: dict[str, Any] = {split: Samples(*part) for split, part in found.items()}
    return Data(**parts)


def sizes_in(data: Any, shapes: Mapping[str, tuple[int | None, ...]]) -> dict[str, tuple[int, ...]]:
    """`shapes`, with each size that is free as it is in the data."""
    seen: Sequence[tuple[Any, ...]]
    if all(None not in shape for shape in shapes.values()):
        seen = list(shapes.values())
    elif not isinstance(data, str | os.PathLike):
        seen = [np.shape(x)[1:] for x in as_data(data, shapes).training.x]
    elif holds_recordings(path := Path(data)):
        raise WeightPoolError(
            f"The model leaves a size of its inputs {dict(shapes)} free, so recordings cannot be "
            "cut into its windows; give keras.Input the window's length."
        )
    elif path.is_dir():
        seen = [(*usual_size(path), *shape[2:]) for shape in shapes.values()]
    else:
        data = _named(read_arrays(path, MAX_DATA_BYTES), shapes, path)
        seen = [x.shape[1:] for x in data.training.x]
    if len(seen) != len(shapes):
        raise WeightPoolError(f"The model has the inputs {list(shapes)}; give an array for each.")
    found = {}
    for (name, shape), given in zip(shapes.items(), seen, strict=True):
        sizes = (*given, 1) if len(given) == len(shape) - 1 else given  # a lone channel
        pairs = zip(shape, sizes, strict=False)
        if len(sizes) != len(shape) or not all(n and own in (None, n) for own, n in pairs):
            raise WeightPoolError(
                f"The data has samples of {given}, but input '{name}' takes {shape}; reshape it."
            )
        found[name] = sizes
    return found


def conform(samples: Samples, shapes: Shapes, outputs: OutputShapes = ()) -> Samples:
    """Check the samples, give them the model's shapes, and turn class labels into integers."""
    if len(samples.x) != len(shapes):
        raise WeightPoolError(f"The model has the inputs {list(shapes)}; give an array for each.")
    x = [
        _conform_input(np.asarray(a), *named)
        for a, named in zip(samples.x, shapes.items(), strict=True)
    ]
    if len({len(array) for array in x}) > 1:
        raise WeightPoolError("The inputs have different numbers of samples; make them equal.")
    y = None if samples.y is None else conform_labels(np.asarray(samples.y), len(x[0]), outputs)
    return replace(samples, x=x, y=y)


def accuracy(scores: np.ndarray, y: np.ndarray | None) -> float | None:
    """The share of right top classes, or None if `y` holds no class labels."""
    scores = scores.reshape(len(scores), -1)
    if y is None or y.ndim != 1 or y.dtype.kind != "i":
        return None
    if scores.shape[1] == 1:  # a probability, or else a logit
        threshold = 0.5 if scores.min() >= 0 and scores.max() <= 1 else 0
        return float(np.mean((scores[:, 0] > threshold) == y)) if y.max() <= 1 else None
    if y.max() >= scores.shape[1]:
        raise WeightPoolError(
            f"The labels go up to {y.max()}, but the model has {scores.shape[1]} classes; number "
            "them from 0."
        )
    return float(np.mean(scores.argmax(axis=1) == y))


def require_arrays(path: Path) -> None:
    """Or a file that they can be cut from."""
    if is_recording(path):
        require_file(path, MAX_DATA_BYTES)
    else:
        is_archive(path, MAX_DATA_BYTES)


def _conform_input(x: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if x.dtype.kind not in "buif":
        raise WeightPoolError(f"The data is of type {x.dtype}; give real numbers.")
    if x.size == 0:
        raise WeightPoolError("The data has no samples; give at least one.")

    def squeezed(sizes: tuple[int, ...]) -> list[int]:
        return [size for size in sizes if size != 1]

    if squeezed(shape) not in (squeezed(x.shape[1:]), squeezed(x.shape)):
        raise WeightPoolError(
            f"The data has the shape {x.shape}, but input '{name}' takes samples of {shape}; "
            "reshape or resize it."
        )
    if not (math.isfinite(x.min()) and math.isfinite(x.max())):
        raise WeightPoolError("The data holds NaN or infinity; clean it.")
    return x.reshape(-1, *shape)


def conform_labels(y: np.ndarray, count: int, outputs: OutputShapes = ()) -> np.ndarray:
    """Integers for classes: one a sample, or [sample, cell] for an output that is a grid."""
    if y.dtype.kind not in "buif" or not np.isfinite(y).all():
        raise WeightPoolError("The labels are not all numbers; give class numbers or one-hot rows.")
    if count > 1 and y.shape[:1] != (count,):
        raise WeightPoolError(
            f"There are {count} samples, but labels of shape {y.shape}; give one each."
        )
    rows = y.reshape(count, -1)
    if not ((rows >= 0) & (rows == np.round(rows))).all():
        return rows.astype(np.float32)
    if rows.shape[1] == 1:
        return rows[:, 0].astype(np.int64)
    is_one_hot = (rows.sum(axis=1) == 1).all()
    grids = [shape for shape in outputs if math.prod(shape[:-1]) > 1]
    if is_one_hot and any(rows.shape[1] == math.prod(s) for s in outputs if s not in grids):
        grids = []
    for *cells, classes in grids:
        if rows.shape[1] == math.prod(cells) and rows.max() < max(classes, 2):
            return rows.astype(np.int64)
        has_all_scores = rows.shape[1] == math.prod(cells) * classes
        if has_all_scores and (rows.reshape(-1, classes).sum(axis=1) == 1).all():
            return rows.reshape(count, -1, classes).argmax(axis=2)
    return rows.argmax(axis=1) if is_one_hot else rows.astype(np.float32)


def in_device_order(
    source: Any, shapes: Shapes, outputs: OutputShapes, layout: ChannelsFirst
) -> Any:
    """What to give `load_data`, for a model whose arrays have their channels first.

    `shapes` and `outputs` are the device's. Images and other files that are no arrays suit it as
    they are.
    """
    if not layout:
        return source
    if not isinstance(source, str | os.PathLike):
        data = as_data(source, shapes)
    elif holds_arrays(Path(source)):
        data = _named(read_arrays(Path(source), MAX_DATA_BYTES), shapes, source)
    else:
        return source

    def turned(samples: Samples) -> Samples:
        x, y = list(samples.x), samples.y
        for number, (name, shape) in enumerate(list(shapes.items())[: len(x)]):
            if number in layout.inputs:
                x[number] = samples_with_channels_last(np.asarray(x[number]), name, shape)
        maps = [shape_with_channels_first(outputs[number]) for number in layout.outputs]
        if y is not None and np.shape(y)[1:] in maps:
            y = np.moveaxis(y, 1, -1)
        return replace(samples, x=x, y=y)

    return data.map(turned)
