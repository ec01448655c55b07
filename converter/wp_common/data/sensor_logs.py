"""Tells a CSV file's channels from its times and labels, and parts its rows into recordings."""

import itertools
import math
import re
import shlex
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from wp_common.data.folders import class_key
from wp_common.data.samples import ModelInterface
from wp_common.layouts import shape_with_channels_first, squeezed

if TYPE_CHECKING:
    from wp_common.data.csv_files import CsvFile

_LABEL_NAMES = re.compile(r"(label|class|activity|gesture|target|category)(e?s| ?name| ?id)?")
_TIME_NAMES = re.compile(
    r"|t|ts|t (s|ms|us)|s|ms|us|n|index|samples?|unnamed 0|sec|millis|micros|"
    r"(.* )?(time|timestamp|date|datetime|epoch|elapsed|(milli|micro)?seconds)( .*)?"
)
_CLOCK = re.compile(r"\d+:\d\d|\d+[-/.]\d+[-/.]\d+")
# A column that rises over so many rows may be a counter, and is surely one.
_ROWS_OF_A_COUNTER, _ROWS_OF_A_SURE_COUNTER = 8, 64
_SHOWN_COLUMNS = 12
_Columns = dict[int, np.ndarray]  # by number, from 0


class Recording(NamedTuple):
    values: np.ndarray  # [step, channel], or a whole sample in each row
    labels: np.ndarray | None  # of each row: names, or numbers
    place: str  # for messages
    rate: int = 0  # of sound


class LogReader:
    """Gives all files the channels of the model's record, or else those of the first file."""

    def __init__(self, model: ModelInterface) -> None:
        self.shape = tuple(squeezed(model.shape)) or (1,)
        self.channels = model.record.channel_names
        self.ignored: list[str] = []  # columns of text
        self._model = model
        self._has_seen_header = False
        self._size = math.prod(self.shape)

    def read(self, path: Path) -> list[Recording]:
        from wp_common.data.csv_files import CsvFile, is_number  # Arrow is slow to import

        file = CsvFile(path)
        cells = [file.some_cells(column) for column in range(len(file.columns))]
        numeric = [c for c, some in enumerate(cells) if _mostly(some, is_number)]
        texts = [
            c
            for c, some in enumerate(cells)
            if c not in numeric and not _mostly(some, _CLOCK.match)
        ]
        chosen = self._named_columns(file)
        label = _label_column(file, texts, chosen)
        if label is not None and not all(map(is_number, cells[label])):
            numeric = [c for c in numeric if c != label]
        wanted = [c for c in numeric if not chosen or c == label] + chosen
        if not {*wanted} - {label}:
            raise file.error(0, "has no column of plain numbers", "leave units out of the cells")
        values = dict(zip(wanted, file.numbers(wanted), strict=True))
        labels = None
        if label is not None:
            labels = values.pop(label) if label in values else file.words(label)
            if labels.dtype == object and (is_empty := labels == "").any():
                raise file.error(int(is_empty.argmax()), "has no label")
        # Columns by number may have been stored for files that had no clock.
        doubtful = chosen if not file.names and len(numeric) > len(chosen) else []
        if clocks := [c for c in doubtful if _is_sure_counter(values[c], _starts(file, labels))]:
            cause = f"has a clock in column {clocks[0] + 1}, which is to be a channel"
            raise file.error(0, cause, "give other --columns, or add a header and name it there")
        if not chosen:
            chosen, labels = self._shown_columns(file, values, labels)
            self.ignored += [f"column {file.title_of(c)} of {path}" for c in texts if c != label]
        if len(chosen) == self._size and self.shape[1:]:
            chosen = self._in_device_order(file, chosen)
        elif not self._can_take(len(chosen)):
            raise self._unclear(file, chosen, [])
        elif file.names and not self._has_seen_header:
            self._has_seen_header = True
            self.channels = tuple(file.names[c] or str(c + 1) for c in chosen)
        table = np.stack([values[c] for c in chosen], axis=1, dtype=np.float32)
        starts = _starts(file, None if len(chosen) == self._size else labels)
        return [
            Recording(
                table[a:b], None if labels is None else labels[a:b], f"{path}, line {file.lines[a]}"
            )
            for a, b in itertools.pairwise([*starts, len(table)])
        ]

    def _named_columns(self, file: "CsvFile") -> list[int]:
        """Those that are known to be the channels. Empty unless the file has them all."""
        wanted = [plain_name(name).replace(" ", "") for name in self.channels]
        names = [plain_name(name).replace(" ", "") for name in file.names or ()]
        numbers = {str(column + 1): column for column in range(len(file.columns))}
        by_name = {name: column for column, name in enumerate(names) if names.count(name) == 1}
        for columns in (by_name, by_name | numbers):
            if {*wanted} <= {*columns}:
                return [columns[name] for name in wanted]
        return []

    def _shown_columns(
        self, file: "CsvFile", values: _Columns, labels: np.ndarray | None
    ) -> tuple[list[int], np.ndarray | None]:
        """The channels, if the model's shape leaves no doubt once clocks and labels are aside."""
        starts = _starts(file, labels)
        rows = len(file.lines)
        rising = [c for c in values if rows >= _ROWS_OF_A_COUNTER and _rises(values[c], starts)]
        clocks = [c for c in rising if _is_sure_counter(values[c], starts)]
        for column, name in enumerate(file.names or ()):
            is_named = column in values and _TIME_NAMES.fullmatch(plain_name(name))
            if is_named and _rises(values[column], starts, may_stand=True):
                clocks = [*clocks, column]
        columns = [c for c in values if c not in clocks]
        if not self._is_shown(len(columns)):
            clocks = clocks + [c for c in rising[:1] if c in columns[:1]]
            columns = [c for c in values if c not in clocks]
        if labels is None and not self._is_shown(len(columns)) and self._is_shown(len(columns) - 1):
            ends = [c for c in (columns[0], columns[-1]) if self._could_be_classes(values[c])]
            ends = [c for c in ends if len(ends) == 1 or np.ptp(values[c])]
            if len(ends) == 1 and not file.names:
                labels = values[ends[0]]
                columns.remove(ends[0])
        if not self._is_shown(len(columns)):
            raise self._unclear(file, columns, clocks)
        names = tuple(file.names[c] for c in columns) if file.names else self.channels
        if self.channels and names != self.channels and len(columns) == len(self.channels):
            cause = f"has the columns {[*names]}, and the channels are {[*self.channels]}"
            raise file.error(0, cause, "give them the same names, or choose them with --columns")
        return columns, labels

    def _can_take(self, count: int) -> bool:
        """Rows of so many values: whole samples, steps, or pieces of a flat input."""
        if count < 1 or not self.shape[1:]:
            return count > 0 and self._size % count == 0
        has_channels_first = len(self.shape) == 2 and 2 * count <= self.shape[1]
        steps = self._size // self.shape[0]
        return count in (self._size, steps) or (has_channels_first and count == self.shape[0])

    def _is_shown(self, count: int) -> bool:
        """Whether the model is known to take so many. A flat input shows no count of channels."""
        if self.channels:
            return count in (len(self.channels), self._size if self.shape[1:] else None)
        return self._can_take(count) and (len(self.shape) > 1 or count in (1, self._size))

    def _could_be_classes(self, values: np.ndarray) -> bool:
        most = max(self._model.class_counts, default=-2)
        return bool(values.min() >= -1 and values.max() <= most and not (values % 1).any())

    def _in_device_order(self, file: "CsvFile", columns: list[int]) -> list[int]:
        """For a sample in each row. It has the model's own order, unless its names show another."""
        turned = np.moveaxis(np.reshape(columns, shape_with_channels_first(self.shape)), 0, -1)
        is_turned = bool(self._model.channels_first.inputs)
        for order in (np.reshape(columns, self.shape), turned) if file.names else ():
            stems = np.reshape(
                [re.sub(r"\d", "", file.title_of(c)) for c in order.flat], order.shape
            )
            channels = stems.reshape(-1, self.shape[-1])
            if (channels == channels[0]).all() and len({*channels[0]}) == self.shape[-1]:
                is_turned = order is turned
        return turned.ravel().tolist() if is_turned else columns

    def _unclear(self, file: "CsvFile", columns: list[int], clocks: list[int]) -> Exception:
        titles = ", ".join(map(file.title_of, columns[:_SHOWN_COLUMNS]))
        cause = f"has {len(columns)} channels ({titles})"
        if clocks:
            cause += f" beside column {file.title_of(clocks[0])}, which rises as a clock does"
        cause += f", in rows such as {file.example!r}"
        remedy = "name the model's channels, in order, with --columns"
        if self.channels:
            cause += f", but the channels are {[*self.channels[:_SHOWN_COLUMNS]]}"
        elif self._can_take(len(columns)):
            cause += ", and a flat input does not show how many it takes"
            names = ((file.names and file.names[c]) or str(c + 1) for c in columns)
            remedy = f"if those are its channels, give --columns {shlex.quote(','.join(names))}"
        else:
            cause += f", but the model takes samples of {self.shape}"
        return file.error(0, cause, remedy)


def plain_name(name: str) -> str:
    """'Time (ms)' and 'timeMs' -> 'time ms'"""
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", name).lower()))


def _label_column(file: "CsvFile", texts: list[int], channels: list[int]) -> int | None:
    found = texts
    if file.names:
        found = [c for c, name in enumerate(file.names) if _LABEL_NAMES.fullmatch(plain_name(name))]
    found = [column for column in found if column not in channels]
    if len(found) > 1:
        titles = " and ".join(map(file.title_of, found[:2]))
        cause = f"has columns {titles}, either of which may hold the labels"
        raise file.error(0, cause, "add a header in which only one is called label")
    return found[0] if found else None


def _starts(file: "CsvFile", labels: np.ndarray | None) -> list[int]:
    """The first row of each recording. Another class starts one, but not another real target."""
    if labels is None or (labels.dtype != object and (labels % 1).any()):
        return file.run_starts.tolist()
    changes = np.flatnonzero(labels[1:] != labels[:-1]) + 1
    if labels.dtype == object:
        keys = {name: class_key(name) for name in {*labels[changes], labels[0]}}
        changes = changes[[keys[labels[row]] != keys[labels[row - 1]] for row in changes]]
    return np.union1d(file.run_starts, changes).tolist()


def _mostly(cells: Sequence[str], test: Callable[[str], object]) -> bool:
    return 2 * sum(bool(test(cell)) for cell in cells) >= len(cells)


def _is_sure_counter(values: np.ndarray, starts: list[int]) -> bool:
    return len(values) >= _ROWS_OF_A_SURE_COUNTER and _rises(values, starts)


def _rises(values: np.ndarray, starts: list[int], may_stand: bool = False) -> bool:
    """In nearly every step within recordings, as a counter may wrap around."""
    steps = np.diff(values)
    if 2 * len(starts) < len(values):
        steps = np.delete(steps, np.array(starts[1:], int) - 1)
    return not len(steps) or bool(np.mean(steps >= 0 if may_stand else steps > 0) >= 0.9)
