"""Reads the true events of a recording, as Audacity or a spreadsheet saves them."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path

import numpy as np

from wp_common.data.csv_files import MAX_CSV_BYTES, CsvFile, is_number
from wp_common.data.folders import class_key
from wp_common.data.sensor_logs import plain_name
from wp_common.files import require_file
from wp_runtime.timelines import Event

_UNITS = {"": 1, "s": 1, "sec": 1, "secs": 1, "seconds": 1, "ms": 1000, "milliseconds": 1000}
_HEADS = {
    "start": "(start|begin|onset|from|time|timestamp|t)( .*)?|seconds",
    "end": "(end|stop|finish|offset|to)( .*)?",
    "duration": "(duration|length)( .*)?",
    "file": "(audio |wav )?(file|recording) ?(name)?",
    "label": "(event |class )?(label|name)s?|class|event|(key)?word|gesture|text|annotation",
}
_CLOCK = re.compile(r"(\d+:){0,2}\d+([.,]\d+)?")


def read_events(path: Path, classes: Sequence[str], only: str, seconds: float) -> list[Event]:
    """For a recording of so many `seconds`. An event with no label is of the class `only`."""
    if not re.search(rb"\d|\n[^\w]*\w", require_file(path, MAX_CSV_BYTES).read_bytes()):
        return []  # a header alone, as for a recording that is only there to draw false alarms
    file = CsvFile(path, _is_time)
    known = {class_key(name): name for name in classes} | {name: name for name in classes}
    columns = _columns(file, known)
    if "file" in columns and len({*file.words(columns.pop("file"))}) > 1:
        raise file.error(0, "starts the events of several files", "keep those of this recording")
    labels = file.words(columns.pop("label")) if "label" in columns else [""] * len(file.lines)
    times = _seconds(file, columns)
    starts = times["start"]
    ends = times.get("end", starts + times.get("duration", 0))
    events = set()
    for row, (start, end, label) in enumerate(zip(starts, ends, labels, strict=True)):
        if not 0 <= start <= min(end, seconds) or end > 2 * seconds:  # the last may be cut off
            cause = f"has an event from {start:g} to {end:g}, in {seconds:,.1f} seconds of data"
            raise file.error(row, cause, "give its start and its end, in seconds or as h:mm:ss")
        if not label and not only:
            raise file.error(row, "has no label", "add one, or name its class with --detect")
        if not (name := known.get(label or only) or known.get(class_key(label.removesuffix(".0")))):
            cause = f"has the label {label!r}, which is no class of the model"
            raise file.error(row, cause, f"give one of {', '.join(classes)}, or remove that line")
        events.add(Event(float(start), float(end), name))
    return sorted(events)


def _is_time(cell: str) -> bool:
    return is_number(cell) or bool(_CLOCK.fullmatch(cell))


def _columns(file: CsvFile, classes: Iterable[str]) -> dict[str, int]:
    """By the header. With none, a label stands beside a time, or beside a start and an end."""
    numbers = range(len(file.columns))
    if file.names:
        heads = [plain_name(name) for name in file.names]
        roles = {
            role: [c for c in numbers if re.fullmatch(_HEADS[role], heads[c])] for role in _HEADS
        }
    else:
        cells = [file.some_cells(column) for column in numbers]
        labels = [c for c in numbers if not any(map(_is_time, cells[c]))]
        if not labels and numbers[1:] and (numbers[2:] or {*cells[1]} <= {*classes}):
            labels = [numbers[-1]]  # classes that are called by numbers
        times = [c for c in numbers if c not in labels]
        roles = {"start": times[:1], "end": times[1:], "label": labels}
    is_unnamed = not roles["label"] and sum(map(len, roles.values())) < len(numbers)
    if not roles["start"] or is_unnamed or any(found[1:] for found in roles.values()):
        remedy = "give a header that calls one start, one label, and perhaps one end"
        raise file.error(0, "does not show which column is which", remedy)
    return {role: found[0] for role, found in roles.items() if found}


def _seconds(file: CsvFile, columns: dict[str, int]) -> dict[str, np.ndarray]:
    times = {}
    for role, column in columns.items():
        cells = file.words(column)
        if any(":" in cell for cell in cells) and all(map(_CLOCK.fullmatch, cells)):
            parts = (cell.replace(",", ".").split(":") for cell in cells)
            times[role] = np.array([np.polyval([*map(float, each)], 60) for each in parts])
    plain = {role: column for role, column in columns.items() if role not in times}
    for (role, column), values in zip(plain.items(), file.numbers([*plain.values()]), strict=True):
        unit = re.sub(
            r"^\w*( time)?( in)? ?", "", plain_name(file.names[column]) if file.names else ""
        )
        if unit not in _UNITS:
            raise file.error(0, f"has the column {file.title_of(column)}", "give seconds or ms")
        times[role] = values.astype(str).astype(float) / _UNITS[unit]  # as typed
    return times
