"""Reads DATA for a model: arrays, a folder of images, or WAV and CSV recordings."""

import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from wp_common.data.arrays import is_archive, read_arrays
from wp_common.data.folders import holds_recordings, is_recording
from wp_common.data.images import read_images, usual_size
from wp_common.data.input_units import (
    holds_pixels,
    in_pixel_range,
    require_counts,
    require_model_units,
)
from wp_common.data.recordings import read_recordings
from wp_common.data.samples import MAX_DATA_BYTES, Data, ModelInterface, Samples
from wp_common.data.wav_files import require_waveform
from wp_common.errors import WeightPoolError
from wp_common.files import require_file
from wp_common.input_record import InputRecord
from wp_common.layouts import (
    samples_with_channels_last,
    shape_with_channels_first,
    squeezed,
    wrong_shape,
)
from wp_common.streams import in_windows

_NOTHING_KNOWN = InputRecord()


def load_data(
    source: Any,
    model: ModelInterface,
    asked: InputRecord = _NOTHING_KNOWN,
    only_testing: bool = False,
) -> Data:
    """In the model's shapes and units, from a path or from anything that `read_arrays` takes.

    Its record is the model's, with what the user `asked` for and then what the data shows.
    """
    model = replace(model, record=model.record.updated(asked))
    if _is_arrays(source):
        data = read_arrays(source, model.inputs).map(lambda part: _in_device_order(part, model))
        data.record = model.record
    elif len(model.inputs) > 1:
        raise WeightPoolError(f"{source} feeds one input, and the model has more; give an .npz.")
    elif holds_recordings(Path(source)):
        data = read_recordings(Path(source), model)
    else:
        data = read_images(Path(source), model)
    if only_testing:
        data = data.map(lambda part: part if part is data.testing else None)
    data = data.map(lambda part: _conform(part, model))
    if asked.pixel_range and not holds_pixels(data.training):
        x, ends = data.training.x[0], asked.pixel_range
        if x.ndim < 3 or not np.allclose((x.min(), x.max()), ends, 0, np.ptp(ends) / 4):
            raise WeightPoolError(
                "--pixel-range is for a folder of images, images of uint8, or images that are in "
                "that range already; leave it out, and give the data in the model's units."
            )
    return data.map(lambda part: _in_units(part, model, data.record))


def sizes_in(data: Any, shapes: Mapping[str, tuple[int | None, ...]]) -> dict[str, tuple[int, ...]]:
    """`shapes`, with each size that is free as it is in the data."""
    seen: Sequence[tuple[Any, ...]]
    if all(None not in shape for shape in shapes.values()):
        seen = list(shapes.values())
    elif _is_arrays(data):
        try:
            seen = [x.shape[1:] for x in read_arrays(data, shapes).training.x]
        except WeightPoolError:  # the data need not hold a state
            free = {name: shape for name, shape in shapes.items() if None in shape}
            if free == shapes:
                raise
            return dict[str, Any](shapes) | sizes_in(data, free)
    elif holds_recordings(Path(data)):
        raise WeightPoolError(
            f"The model leaves a size of its inputs {dict(shapes)} free, so recordings cannot be "
            "cut into its windows; build or export the model with a fixed length."
        )
    else:
        seen = [(*usual_size(Path(data)), *shape[2:]) for shape in shapes.values()]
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


def require_arrays(path: Path) -> None:
    """Or a file that they can be cut from."""
    if is_recording(path):
        require_file(path, MAX_DATA_BYTES)
    else:
        is_archive(path)


def _is_arrays(source: Any) -> bool:
    is_path = isinstance(source, str | os.PathLike)
    return not (is_path and (Path(source).is_dir() or is_recording(Path(source))))


def _in_device_order(samples: Samples, model: ModelInterface) -> Samples:
    x, y = list(samples.x), samples.y
    for number, (name, shape) in enumerate(model.inputs.items()):
        if number in model.channels_first.inputs:
            x[number] = samples_with_channels_last(x[number], name, shape)
    maps = [shape_with_channels_first(model.outputs[n]) for n in model.channels_first.outputs]
    if y is not None and y.shape[1:] in maps:
        y = np.moveaxis(y, 1, -1)
    return replace(samples, x=x, y=y)


def _conform(samples: Samples, model: ModelInterface) -> Samples:
    """Check the samples, give them the model's shapes, and turn class labels into integers."""
    for array in samples.x:
        _require_numbers(array)
    if model.is_sensor and model.record.raw_scale:
        require_counts(samples.x[0], math.prod(model.shape[1:]), model.record.raw_scale)
    elif model.sample_rate and not model.is_sensor:
        require_waveform(samples.x[0], "The data")
    if model.record.hop and len(samples.x) == 1:
        [whole] = samples.x
        windows, y = in_windows(
            whole, samples.y, model.shape or (1,), model.record.hop * model.frame_step
        )
        if windows is not whole:
            samples = Samples([windows], y, np.zeros(len(windows), int), whole)
    x = [_shaped(a, *named) for a, named in zip(samples.x, model.inputs.items(), strict=True)]
    if len({len(array) for array in x}) > 1:
        raise WeightPoolError("The inputs have different numbers of samples; make them equal.")
    y = None if samples.y is None else conform_labels(samples.y, len(x[0]), model.outputs)
    return replace(samples, x=x, y=y)


def _in_units(samples: Samples, model: ModelInterface, record: InputRecord) -> Samples:
    if record.pixel_range and holds_pixels(samples):
        samples = replace(samples, x=[in_pixel_range(samples.x[0], record.pixel_range)])
    require_model_units(model, samples.x[0], record.pixel_range)
    return samples


def _require_numbers(x: np.ndarray) -> None:
    if x.dtype.kind not in "buif":
        raise WeightPoolError(f"The data is of type {x.dtype}; give real numbers.")
    if x.size == 0:
        raise WeightPoolError("The data has no samples; give at least one.")
    if not (math.isfinite(x.min()) and math.isfinite(x.max())):
        raise WeightPoolError("The data holds NaN or infinity; clean it.")


def _shaped(x: np.ndarray, name: str, shape: tuple[int, ...]) -> np.ndarray:
    if squeezed(shape) not in (squeezed(x.shape[1:]), squeezed(x.shape)):
        raise wrong_shape(x, name, shape)
    return x.reshape(-1, *shape)


def conform_labels(
    y: np.ndarray, count: int, outputs: Sequence[tuple[int, ...]] = ()
) -> np.ndarray:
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
