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

_UNIT = "( time)?( (in )?(s|secs?|seconds|ms))?"
_HEADS = {
    "start": f"(start|begin|onset|from|time|timestamp|t){_UNIT}|seconds",
    "end": f"(end|stop|finish|offset|to){_UNIT}",
    "duration": f"(duration|length){_UNIT}",
    "label": "(event |class )?(label|name)s?|class|event|(key)?word|gesture|text|annotation",
}
_CLOCK = re.compile(r"(\d+:){0,2}\d+([.,]\d+)?")


def read_events(path: Path, classes: Sequence[str], only: str, seconds: float) -> list[Event]:
    """For a recording of so many `seconds`. An event with no label is of the class `only`."""
    if not re.search(rb"\d", require_file(path, MAX_CSV_BYTES).read_bytes()):
        return []  # as for a recording that is only there to draw false alarms
    file = CsvFile(path, _is_time)
    known = {class_key(name): name for name in classes} | {name: name for name in classes}
    columns = _columns(file, known)
    times = _seconds(file, {role: c for role, c in columns.items() if role != "label"})
    starts = times["start"]
    ends = times.get("end", starts + times.get("duration", 0))
    labels = file.words(columns["label"]) if "label" in columns else [""] * len(starts)
    events = []
    for row, (start, end, label) in enumerate(zip(starts, ends, labels, strict=True)):
        if not 0 <= start <= min(end, seconds):
            cause = f"has an event from {start:g} to {end:g}, in {seconds:,.1f} seconds of data"
            raise file.error(row, cause, "give its start and its end, in seconds or as h:mm:ss")
        if not label and not only:
            raise file.error(row, "has no label", "add one, or name its class with --detect")
        if not (name := known.get(label or only) or known.get(class_key(label.removesuffix(".0")))):
            cause = f"has the label {label!r}, which is no class of the model"
            raise file.error(row, cause, f"give one of {', '.join(classes)}, or remove that line")
        events.append(Event(float(start), float(end), name))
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
        is_in_ms = file.names and plain_name(file.names[column]).endswith(" ms")
        times[role] = values.astype(str).astype(float) / (1000 if is_in_ms else 1)  # as typed
    return times
