"""Reads WAV and CSV recordings, and cuts them into a model's windows."""

import math
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from wp_common.data.folders import class_order, files_in, is_recording, is_wav, split_folders
from wp_common.data.samples import MAX_DATA_BYTES, SPLIT_WORDS, TRAIN, Data, ModelInterface, Samples
from wp_common.data.sensor_logs import LogReader, Recording, plain_name
from wp_common.data.wav_files import read_wav
from wp_common.errors import WeightPoolError, warn
from wp_common.input_record import InputRecord
from wp_common.layouts import squeezed
from wp_common.progress import progress

_Source = tuple[Path, str | None]  # a file, and the class of its folder


def read_recordings(path: Path, model: ModelInterface, record: InputRecord) -> Data:
    """With a hop, one long recording with no label stays whole, as frames."""
    shape, size = model.shape, math.prod(model.shape)
    window_shape = tuple(squeezed(shape)) or (1,)
    logs = LogReader(window_shape, record.channel_names)
    found: dict[str, list[Recording]] = {}
    for split, recording in _read(path, logs, model.sample_rate):
        found.setdefault(split, []).append(recording)
    every = [each for part in found.values() for each in part]
    _require_one_spelling(every)
    if logs.ignored:
        warn(f"Left out {logs.ignored[0]}, which is text; if it holds classes, call it label.")
    first = every[0].values
    is_long = first.size > size and first.shape[1] == math.prod(shape[1:])  # if flat, no frames
    if record.hop and is_long and len(every) == 1 and path.is_file() and not every[0].label:
        return Data(Samples([first.reshape(-1, *shape[1:])]), channels=logs.channels)
    for split, part in found.items():
        found[split] = [each for each in part if each.rate or 2 * each.values.size >= size]
        if not found[split]:
            raise WeightPoolError(
                f"No recording of the {split} split fills half of the model's window of "
                f"{shape}, such as the one at {part[-1].place}; record longer ones."
            )
    _warn_of_short([each for each in every if each.values.size < size and not each.rate], size)
    names = {each.label for part in found.values() for each in part if each.label}
    classes = class_order(names, record.class_names)
    numbers = {name: number for number, name in enumerate(classes)}
    if logs.has_labels and not names <= {*record.class_names} and all(map(_is_number, names)):
        classes, numbers = (), {name: int(float(name)) for name in names}
    splits = {split: _windows(part, shape, numbers) for split, part in found.items()}
    if window_shape == (len(logs.channels),):  # the rows of a table are no recording
        splits = {split: Samples(part.x, part.y) for split, part in splits.items()}
    return Data.of(splits, class_names=classes, channels=logs.channels)


def _read(path: Path, logs: LogReader, rate: int | None) -> Iterator[tuple[str, Recording]]:
    """Each with its split. Unless they are resampled to `rate`, all WAV files need the same."""
    first_sound, total_bytes = None, 0
    for split, sources in _sources(path).items():
        for file, label in progress("Reading recordings", sources):
            if is_wav(file):
                values, own_rate = read_wav(file, rate, math.prod(logs.shape[1:]))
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
                yield split, each._replace(label=each.label or label)


def _windows(part: list[Recording], shape: tuple[int, ...], numbers: dict[str, int]) -> Samples:
    labels = [numbers[each.label] for each in part if each.label]
    if labels and (unlabelled := [each for each in part if not each.label]):
        raise WeightPoolError(
            f"{unlabelled[0].place} has no class, but other recordings do; put it in a class's "
            "folder, or give it a column called label."
        )
    windows = [_cut(each.values, shape, is_sound=bool(each.rate)) for each in part]
    origins = np.repeat(np.arange(len(part)), [*map(len, windows)])
    return Samples(
        [np.concatenate(windows)], np.array(labels)[origins] if labels else None, origins
    )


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
    return values[: len(values) // length * length].reshape(-1, *shape)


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


def _sources(path: Path) -> dict[str, list[_Source]]:
    if not path.is_dir():
        return {TRAIN: [(path, None)]}
    found = {split: _sources_in(folder) for split, folder in split_folders(path).items()}
    if [*found] == [TRAIN] and not any(label for _, label in found[TRAIN]):  # as train.csv is
        splits = {word: split for split, words in SPLIT_WORDS.items() for word in words}
        named = {splits.get(plain_name(each[0].stem), ""): [each] for each in found[TRAIN]}
        if "" not in named and len(named) == len(found[TRAIN]):
            return named
    return found


def _sources_in(folder: Path) -> list[_Source]:
    files = files_in(folder)
    if not (found := [*filter(is_recording, files)]):
        raise WeightPoolError(f"{folder} holds no WAV or CSV files; put recordings in it.")
    if others := [file for file in files if len(file.parts) > 1 and not is_recording(file)]:
        warn(f"Skipped {len(others)} of the files, such as {others[0]}: neither WAV nor CSV.")
    if any(map(is_wav, found)) and (sounds := [*filter(is_wav, found)]) != found:
        warn(f"Of {folder}, only the WAV files are read, and not the CSV files beside them.")
        found = sounds
    return [(folder / file, file.parts[0] if len(file.parts) > 1 else None) for file in found]


def _require_one_spelling(found: Sequence[Recording]) -> None:
    places = {each.label: each.place for each in found[::-1] if each.label is not None}
    spellings: dict[str, str] = {}
    for name in sorted(places):
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if (other := spellings.setdefault(plain, name)) != name:
            raise WeightPoolError(
                f"{places[name]} has the class {name!r}, and {places[other]} has {other!r}; spell "
                "each class in one way."
            )


def _is_number(name: str) -> bool:
    whole = name.removesuffix(".0").removeprefix("-")
    return whole.isdecimal() and len(whole) < 7
