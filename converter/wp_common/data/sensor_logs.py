"""Tells a CSV file's channels from its times and labels, and parts its rows into recordings."""

import itertools
import math
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wp_common.errors import WeightPoolError

_LABEL_NAMES = re.compile(r"(label|class|activity|gesture|target|category)(e?s| ?name| ?id)?")
_TIME_NAMES = re.compile(
    r"|t|ts|t (s|ms|us)|s|ms|us|n|index|samples?|unnamed 0|sec|millis|micros|"
    r"(.* )?(time|timestamp|date|datetime|epoch|elapsed|(milli|micro)?seconds)( .*)?"
)
_CLOCK = re.compile(r"\d+:\d\d|\d+[-/.]\d+[-/.]\d+")
_ROWS_TO_TELL_TIME = 8  # fewer may rise by chance


class Recording(NamedTuple):
    values: np.ndarray  # [step, channel]
    label: str | None
    place: str  # for messages
    rate: int = 0  # of sound


class LogReader:
    """Puts the columns of all files in one order: that of `channels`, or else the first file's."""

    def __init__(self, shape: tuple[int, ...], channels: Sequence[str]) -> None:
        """`shape` is the model's input's. If it has one axis, rows follow each other along it."""
        self.shape = shape
        self.channels = tuple(channels)
        self.ignored: list[str] = []  # columns of text
        self.has_labels = False
        self._origin: Path | str = "the model"  # of the channels

    def read(self, path: Path) -> list[Recording]:
        from wp_common.data.csv_files import CsvFile, is_number  # Arrow is slow to import

        file = CsvFile(path)
        columns = range(len(file.columns))
        names = [plain_name(name) for name in file.names] if file.names else None
        cells = [file.some_cells(c) for c in columns]
        numeric = [c for c in columns if _mostly(cells[c], is_number)]
        texts = [c for c in columns if c not in numeric and not _mostly(cells[c], _CLOCK.match)]
        labelled = [c for c in columns if _LABEL_NAMES.fullmatch(names[c])] if names else texts
        if len(labelled) > 1:
            titles = " and ".join(map(file.title_of, labelled[:2]))
            cause = f"has columns {titles}, either of which may hold the labels"
            raise file.error(0, cause, "add a header in which only one is called label")
        if not (channels := [c for c in numeric if c not in labelled]):
            raise file.error(0, "has no column of plain numbers", "leave units out of the cells")
        labels = file.words(labelled[0]) if labelled else np.full(len(file.lines), None)
        if (lacks_label := labels == "").any():
            raise file.error(int(lacks_label.argmax()), "has no label")
        starts = np.union1d(file.run_starts, np.flatnonzero(labels[1:] != labels[:-1]) + 1).tolist()
        values = dict(zip(channels, file.numbers(channels), strict=True))
        if names:
            times = [c for c in channels if _TIME_NAMES.fullmatch(names[c])]
            channels = [c for c in channels if c not in times or not _rises(values[c], starts, 0.9)]
        may_be_time = channels and (not names or not self._fits(len(channels)))
        if may_be_time and len(labels) >= _ROWS_TO_TELL_TIME and self._fits(len(channels) - 1):
            channels = channels[_rises(values[channels[0]], starts, 1.0) :]
        if not self._fits(len(channels)):
            raise file.error(
                0,
                f"has {len(channels)} channels ({', '.join(map(file.title_of, channels[:12]))}), "
                f"but the model takes samples of {self.shape}",
                "keep a column for each of its channels, and name any others time and label",
            )
        if file.names:
            channels = [channels[n] for n in self._order([file.names[c] for c in channels], path)]
        self.ignored += [f"column {file.title_of(c)} of {path}" for c in texts if c not in labelled]
        self.has_labels |= bool(labelled)
        table = np.stack([values[c] for c in channels], axis=1, dtype=np.float32)
        return [
            Recording(table[first:end], labels[first], f"{path}, line {file.lines[first]}")
            for first, end in itertools.pairwise([*starts, len(table)])
        ]

    def _fits(self, count: int) -> bool:
        if self.shape[1:]:
            return count == math.prod(self.shape[1:])
        return count > 0 and self.shape[0] % count == 0

    def _order(self, names: list[str], path: Path) -> list[int]:
        if not self.channels:
            self.channels, self._origin = tuple(names), path
        own, wanted = (
            [plain_name(name).replace(" ", "") for name in each] for each in (names, self.channels)
        )
        if own == wanted:
            return [*range(len(own))]
        if sorted(own) != sorted({*wanted}):
            raise WeightPoolError(
                f"{path} has the columns {names}, but {self._origin} has {[*self.channels]}; give "
                "the columns the same names."
            )
        return [own.index(name) for name in wanted]


def plain_name(name: str) -> str:
    """'Time (ms)' and 'timeMs' -> 'time ms'"""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()))


def _mostly(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def _rises(values: np.ndarray, starts: list[int], share: float) -> bool:
    """Within recordings. Only a `share` under 1 lets a clock stand still, or wrap around."""
    steps = np.diff(values)
    if len(starts) < len(values):
        steps = np.delete(steps, np.array(starts[1:], int) - 1)
    rising = steps > 0 if share == 1 else steps >= 0
    return not len(steps) or bool(rising.mean() >= share)
