"""Reads WAV and CSV recordings, and cuts them into a model's windows."""

import math
import unicodedata
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wp_common.data.folders import (
    files_in,
    is_image,
    is_recording,
    is_wav,
    split_folders,
    subfolders,
    warn_of_unused,
)
from wp_common.data.sensor_logs import Recording, in_order_of, plain_name, read_log
from wp_common.data.splits import SPLIT_WORDS, TRAIN
from wp_common.data.wav_files import read_wav
from wp_common.errors import WeightPoolError, warn
from wp_common.progress import progress

_Source = tuple[Path, str | None]  # a file, and the class of its folder


class Windows(NamedTuple):
    x: np.ndarray
    y: np.ndarray | None
    recordings: np.ndarray | None  # the number of the one that each was cut from


def holds_recordings(path: Path) -> bool:
    """A file of labels beside images does not count."""
    if not path.is_dir():
        return is_recording(path)
    files = files_in(path)
    return sum(map(is_recording, files)) > sum(map(is_image, files))


class Recordings:
    def __init__(
        self,
        path: Path,
        shape: tuple[int, ...],
        rate: int | None = None,
        channels: Sequence[str] = (),
    ) -> None:
        """`shape` is that of the model's input. Without a `rate`, all WAV files need the same.

        Columns are put in the order of `channels`, which are by default the first CSV file's.
        """
        self._path, self._shape, self._wanted_rate = path, shape, rate
        self._window_shape = tuple(size for size in shape if size != 1) or (1,)
        self.rate = rate
        self.channels = [*channels]
        self._has_label_column = False
        self.classes: list[str] = []
        # What set the rate and the channels.
        self._first: dict[str, Path | str] = {"channels": "the model"} if channels else {}
        self._ignored: list[str] = []

    def read(self, max_bytes: int, order: Sequence[str] = ()) -> dict[str, Windows]:
        """By split. Classes are numbered in order of name, or as in `order` if it has them all."""
        found: dict[str, list[Recording]] = {}
        short: list[Recording] = []
        for split, sources in _sources(self._path).items():
            found[split] = []
            for file, folder in progress("Reading recordings", sources):
                for whole in self._in_file(file):
                    windows = self._cut(whole.values, is_sound=is_wav(file))
                    if whole.values.size < math.prod(self._shape) and not is_wav(file):
                        short.append(whole._replace(values=windows))
                    if len(windows):
                        found[split].append(Recording(windows, whole.label or folder, whole.place))
                    if (max_bytes := max_bytes - windows.nbytes) < 0:
                        raise WeightPoolError(
                            f"The windows of {self._path} take too much memory; give part of it."
                        )
            if not found[split]:
                raise WeightPoolError(
                    f"No recording of the {split} split fills half of the model's window of "
                    f"{self._shape}, such as the one at {short[-1].place}; record longer ones."
                )
        every = [each for part in found.values() for each in part]
        _require_one_spelling(every + short)
        self._warn(short)
        numbers = self._number_classes(every, order)
        return {split: self._joined(part, numbers) for split, part in found.items()}

    def one_long_recording(self) -> np.ndarray | None:
        """Its frames, if the path holds just one, which has no label and outlasts a window."""
        if self._path.is_dir() or len(found := self._in_file(self._path)) > 1:
            return None
        [(values, label, _)] = found
        if label is not None or values.size <= math.prod(self._shape):
            return None
        if values.shape[1] != math.prod(self._shape[1:]):  # a flat input has no frames
            return None
        self._warn([])
        return values.reshape(-1, *self._shape[1:])

    def _in_file(self, file: Path) -> list[Recording]:
        """Whole, as [step, channel]."""
        if is_wav(file):
            values, rate = read_wav(file, self._wanted_rate, math.prod(self._window_shape[1:]))
            self.rate, first = self.rate or rate, self._first.setdefault("rate", file)
            if rate != self.rate:
                raise WeightPoolError(
                    f"{file} has {rate:,} samples a second, but {first} has {self.rate:,}; "
                    "resample them to the rate that the model was trained on."
                )
            return [Recording(values, None, str(file))]
        log = read_log(file, self._window_shape)
        self._ignored += [f"column {title} of {file}" for title in log.ignored]
        self._has_label_column |= log.recordings[0].label is not None
        if not log.channels:
            return log.recordings
        self.channels = self.channels or log.channels
        return in_order_of(log, self.channels, (file, self._first.setdefault("channels", file)))

    def _cut(self, values: np.ndarray, is_sound: bool) -> np.ndarray:
        """Windows do not overlap, and what is left after the last is dropped."""
        length = math.prod(self._shape) // values.shape[1]
        if (lacking := length - len(values)) > 0 and (is_sound or 2 * lacking <= length):
            values = np.pad(values, ((0, lacking), (0, 0)), "constant" if is_sound else "edge")
        elif is_sound and length < len(values) < 2 * length:  # a clip, with its word anywhere
            energy = np.cumsum(np.square(values, dtype=float).sum(axis=1))
            sums = energy[length - 1 :] - np.append(0, energy[:-length])
            best = np.flatnonzero(sums >= 0.99 * sums.max())
            values = values[best[len(best) // 2] :]
        return values[: len(values) // length * length].reshape(-1, *self._shape)

    def _warn(self, short: list[Recording]) -> None:
        if self._ignored:
            warn(f"Left out {self._ignored[0]}, which is text; if it holds classes, call it label.")
        for is_kept, verb, how in (
            (True, "Lengthened", "by repeating their last row"),
            (False, "Left out", "as they fill less than half of it"),
        ):
            if some := [each for each in short if bool(len(each.values)) == is_kept]:
                warn(
                    f"{verb} {len(some)} of the recordings that are shorter than the model's "
                    f"window, {how}, such as {some[0].place}."
                )

    def _number_classes(self, found: list[Recording], order: Sequence[str]) -> dict[str, int]:
        names = sorted({each.label for each in found if each.label is not None})
        if names and {*names} <= {*order}:
            names = [*order]
        elif self._has_label_column and all(map(_is_class_number, names)):
            return {name: int(float(name)) for name in names}
        self.classes = names
        return {name: number for number, name in enumerate(names)}

    def _joined(self, part: list[Recording], numbers: dict[str, int]) -> Windows:
        counts = [len(each.values) for each in part]
        labels = [numbers[each.label] for each in part if each.label is not None]
        for each in (each for each in part if labels and each.label is None):
            raise WeightPoolError(
                f"{each.place} has no class, but other recordings do; put it in a class's "
                "folder, or give it a column called label."
            )
        x = np.concatenate([each.values for each in part])
        is_table = len(self._window_shape) == 1 and len(self.channels) == x[0].size
        origins = None if is_table else np.repeat(np.arange(len(part)), counts)
        return Windows(x, np.repeat(labels, counts) if labels else None, origins)


def _sources(path: Path) -> dict[str, list[_Source]]:
    if not path.is_dir():
        return {TRAIN: [(path, None)]}
    folders, unused = split_folders(path)
    warn_of_unused(path, unused)
    found = {split: _sources_in(folder) for split, folder in folders.items()}
    if [*found] == [TRAIN] and not subfolders(folders[TRAIN]):  # perhaps train.csv and test.csv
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


def _require_one_spelling(found: list[Recording]) -> None:
    places = {each.label: each.place for each in found[::-1] if each.label is not None}
    spellings: dict[str, str] = {}
    for name in sorted(places):
        plain = unicodedata.normalize("NFKC", name).casefold().rstrip(".")
        if (other := spellings.setdefault(plain, name)) != name:
            raise WeightPoolError(
                f"{places[name]} has the class {name!r}, and {places[other]} has {other!r}; spell "
                "each class in one way."
            )


def _is_class_number(name: str) -> bool:
    whole = name.removesuffix(".0").removeprefix("-")
    return whole.isdecimal() and len(whole) < 7
