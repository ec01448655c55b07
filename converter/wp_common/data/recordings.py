"""Reads WAV and CSV recordings, and cuts them into a model's windows."""

import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from wp_common.data.folders import (
    Sources,
    files_in,
    is_recording,
    is_wav,
    number_classes,
    split_folders,
    split_named,
    with_classes,
)
from wp_common.data.input_units import FULL_SCALE, raw_scale_shown
from wp_common.data.samples import MAX_DATA_BYTES, TRAIN, Data, ModelInterface, Samples
from wp_common.data.sensor_logs import LogReader, Recording
from wp_common.data.wav_files import read_wav
from wp_common.errors import WeightPoolError, warn
from wp_common.layouts import squeezed
from wp_common.progress import progress


def read_recordings(path: Path, model: ModelInterface) -> Data:
    """With a hop, one long recording with no label stays whole, as frames."""
    logs = LogReader(model)
    found: dict[str, list[Recording]] = {}
    for split, recording in _read(path, model, logs):
        found.setdefault(split, []).append(recording)
    every = [each for part in found.values() for each in part]
    if logs.ignored:
        warn(f"Left out {logs.ignored[0]}, which is text; if it holds classes, call it label.")
    record = replace(model.record, channel_names=logs.channels)
    shape, size, first = model.shape, math.prod(model.shape), every[0]
    is_long = first.values.size > size and first.values.shape[1] == math.prod(shape[1:])
    if record.hop and is_long and len(every) == 1 and path.is_file() and first.labels is None:
        data = Data(Samples([first.values.reshape(-1, *shape[1:])]), record=record)
    else:
        data = replace(_in_windows(found, model), record=record)
    if not first.rate or (model.sample_rate and not model.is_sensor):
        return data
    sound = data.training.x[0].ravel()
    windows = sound[: len(sound) // size * size].reshape(-1, *shape)
    scales = record.raw_scale or (raw_scale_shown(model, windows),)
    for part in data.splits.values():
        part.x[0] *= FULL_SCALE * np.resize(scales, part.x[0].shape[1:])
    return replace(data, record=replace(record, raw_scale=scales))


def _in_windows(found: dict[str, list[Recording]], model: ModelInterface) -> Data:
    shape, size = model.shape, math.prod(model.shape)
    short = [each for part in found.values() for each in part if each.values.size < size]
    for split, part in found.items():
        found[split] = [each for each in part if each.rate or 2 * each.values.size >= size]
        if not found[split]:
            raise WeightPoolError(
                f"No recording of the {split} split fills half of the model's window of "
                f"{shape}, such as the one at {part[-1].place}; record longer ones."
            )
    _warn_of_short([each for each in short if not each.rate], size)
    splits = {split: _joined(part, model) for split, part in found.items()}
    return _with_numbered_classes(Data.of(splits), model)


def _with_numbered_classes(data: Data, model: ModelInterface) -> Data:
    """Numbers stay as they are, unless they are the names of the model's classes."""
    columns = [part.y for part in data.splits.values() if part.y is not None]
    counts = Counter(label for column in columns for label in column.tolist())
    names = {label: label if isinstance(label, str) else f"{label:g}" for label in counts}
    are_named = any(isinstance(label, str) for label in counts)
    if not (are_named or {*names.values()} <= {*model.record.class_names}):
        return data
    classes, numbers = number_classes(Counter({names[n]: counts[n] for n in counts}), model)
    for part in data.splits.values():
        part.y = None if part.y is None else np.array([numbers[names[n]] for n in part.y.tolist()])
    return replace(data, class_names=classes)


def _read(path: Path, model: ModelInterface, logs: LogReader) -> Iterator[tuple[str, Recording]]:
    """Each with its split. Unless they are resampled, all WAV files need the same rate."""
    first_sound, total_bytes = None, 0
    for split, sources in _sources(path, model).items():
        for file, label in progress("Reading recordings", sources.items()):
            if is_wav(file):
                values, own_rate = read_wav(file, model.sample_rate, math.prod(logs.shape[1:]))
                recordings = [Recording(values, None, str(file), own_rate)]
                first_sound = first_sound or recordings[0]
                if own_rate != first_sound.rate:
                    raise WeightPoolError(
                        f"{file} has {own_rate:,} samples a second, but {first_sound.place} has "
                        f"{first_sound.rate:,}; resample them to the rate that the model was "
                        "trained on."
                    )
            else:
                recordings = logs.read(file)
            for each in recordings:
                total_bytes += 4 * max(each.values.size, math.prod(logs.shape))
                if total_bytes > MAX_DATA_BYTES:
                    raise WeightPoolError(
                        f"The windows of {path} take too much memory; give part of it."
                    )
                if each.labels is None and label:
                    each = each._replace(
                        labels=np.broadcast_to(np.array(label, object), len(each.values))
                    )
                yield split, each


def _joined(part: list[Recording], model: ModelInterface) -> Samples:
    """A window has the label of its last row."""
    labelled = [each for each in part if each.labels is not None]
    if labelled and (unlabelled := [each for each in part if each.labels is None]):
        raise WeightPoolError(
            f"{unlabelled[0].place} has no class, but other recordings do; put it in a class's "
            "folder, or give it a column called label."
        )
    size = math.prod(model.shape)
    windows, labels = [], []
    for each in part:
        windows.append(_cut(each.values, model.shape, is_sound=bool(each.rate)))
        ends = (1 + np.arange(len(windows[-1]))) * (size // each.values.shape[1])
        if each.labels is not None:
            labels.append(each.labels[np.minimum(ends, len(each.values)) - 1])
    is_table = all(each.values.shape[1] == size for each in part)  # whose rows are no recording
    origins = None if is_table else np.repeat(np.arange(len(part)), [*map(len, windows)])
    return Samples([np.concatenate(windows)], np.concatenate(labels) if labels else None, origins)


def _cut(values: np.ndarray, shape: tuple[int, ...], is_sound: bool) -> np.ndarray:
    """Windows do not overlap, and what is left after the last is dropped."""
    length = math.prod(shape) // values.shape[1]
    if (lacking := length - len(values)) > 0:
        values = np.pad(values, ((0, lacking), (0, 0)), "constant" if is_sound else "edge")
    elif is_sound and length < len(values) < 2 * length:  # a clip, with its word anywhere
        energy = np.cumsum(np.square(values, dtype=float).sum(axis=1))
        sums = energy[length - 1 :] - np.append(0, energy[:-length])
        best = np.flatnonzero(sums >= 0.99 * sums.max())
        values = values[best[len(best) // 2] :]
    windows = values[: len(values) // length * length].reshape(-1, length, values.shape[1])
    if squeezed(shape) == [values.shape[1], length] != [length, values.shape[1]]:
        windows = windows.swapaxes(1, 2)
    return windows.reshape(-1, *shape)


def _warn_of_short(short: list[Recording], window_size: int) -> None:
    for is_kept, verb, how in (
        (True, "Lengthened", "by repeating their last row"),
        (False, "Left out", "as they fill less than half of it"),
    ):
        if some := [each for each in short if (2 * each.values.size >= window_size) == is_kept]:
            warn(
                f"{verb} {len(some)} of the recordings that are shorter than the model's "
                f"window, {how}, such as {some[0].place}."
            )


def _sources(path: Path, model: ModelInterface) -> Sources:
    if not path.is_dir():
        return {TRAIN: {path: None}}
    folders = split_folders(path)
    files = {split: _recordings_in(folder) for split, folder in folders.items()}
    if [*files] == [TRAIN]:  # perhaps train.csv and test.csv
        named = {split_named(file.stem) or "": file for file in files[TRAIN] if not file.parts[1:]}
        if "" not in named and len(named) == len(files[TRAIN]):
            return {split: {folders[TRAIN] / file: None} for split, file in named.items()}
    return with_classes(files, folders, model)


def _recordings_in(folder: Path) -> list[Path]:
    files = files_in(folder)
    if not (found := [*filter(is_recording, files)]):
        raise WeightPoolError(f"{folder} holds no WAV or CSV files; put recordings in it.")
    if others := [file for file in files if len(file.parts) > 1 and not is_recording(file)]:
        warn(f"Skipped {len(others)} of the files, such as {others[0]}: neither WAV nor CSV.")
    if any(map(is_wav, found)) and (sounds := [*filter(is_wav, found)]) != found:
        warn(f"Of {folder}, only the WAV files are read, and not the CSV files beside them.")
        found = sounds
    return found
