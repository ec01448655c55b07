"""A recording's scores, detections and mistakes, as data, as text and as a web page."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from tabulate import tabulate

from wp_convert.report.page import render_page

MISS, FALSE_ALARM = "miss", "false alarm"
_PLOTTED_CLASSES = 12
_SWEEP_HEADS = "threshold", "misses", "missed", "false alarms", "an hour"


class Detection(NamedTuple):
    name: str
    label: int
    answer: int  # its number, from 0
    frame: int  # the frames of the recording up to the end of that answer's window
    seconds: float | None  # the same, if the frame rate is known
    score: float  # the mean that reached the threshold


class Event(NamedTuple):
    start: float  # in seconds
    end: float
    name: str


class Mark(NamedTuple):
    """A detection, or a mistake."""

    time: float
    name: str
    score: float  # of a miss, the highest that it got
    kind: str


class Tally(NamedTuple):
    threshold: float
    misses: int
    false_alarms: int
    false_alarms_an_hour: float


@dataclass
class Timeline:
    names: list[str]  # of the classes that are looked for
    times: np.ndarray  # of each answer, in seconds or else in frames
    unit: str  # which of those
    scores: np.ndarray  # [answer, name], smoothed
    threshold: float
    detections: list[Detection]
    # The rest are empty unless the true events were given.
    events: list[Event] = field(default_factory=list)
    mistakes: list[Mark] = field(default_factory=list)
    sweep: list[Tally] = field(default_factory=list)

    @property
    def tally(self) -> Tally | None:
        return next((each for each in self.sweep if each.threshold == self.threshold), None)

    def as_dict(self) -> dict[str, Any]:
        lists: dict[str, list[Any]] = {"detections": self.detections}
        facts = {}
        if self.tally:
            lists |= {"mistakes": self.mistakes, "sweep": self.sweep}
            facts = {"events": len(self.events), **self.tally._asdict()}
        return facts | {key: [each._asdict() for each in rows] for key, rows in lists.items()}

    def __str__(self) -> str:
        tables = (
            tabulate(rows, heads, disable_numparse=True, colalign=["right"] * len(heads))
            for heads, rows in self._tables()
        )
        return "\n\n".join([*tables, self._summary()])

    def page(self, title: str) -> str:
        """Of many classes, it plots those with the most marks, and then with the highest scores."""
        marks = self._marks()
        counts = Counter(mark.name for mark in marks)
        ranks = [counts[name] for name in self.names] + self.scores.max(axis=0)
        shown = sorted((-ranks).argsort(kind="stable")[:_PLOTTED_CLASSES])
        return render_page(
            "timeline.html",
            title,
            timeline=self,
            scores={self.names[n]: self.scores[:, n] for n in shown},
            marks=marks,
            summary=self._summary(),
            tables=self._tables()[::-1],
        )

    def marks_of(self, detections: list[Detection], kind: str) -> list[Mark]:
        return [Mark(float(self.times[d.answer]), d.name, d.score, kind) for d in detections]

    def _marks(self) -> list[Mark]:
        return self.mistakes if self.sweep else self.marks_of(self.detections, "detection")

    def _summary(self) -> str:
        text = f"{_counted(len(self.detections), 'detection')} at a threshold of {self.threshold:g}"
        if not (tally := self.tally):
            return f"{text}."
        return (
            f"{text}, in {self.times[-1] / 60:,.1f} minutes: {tally.misses:,} of "
            f"{_counted(len(self.events), 'event')} missed, and "
            f"{_counted(tally.false_alarms, FALSE_ALARM)}, or {tally.false_alarms_an_hour:,.1f} an "
            f"hour.\nThe classes that count: {', '.join(self.names)}."
        )

    def _tables(self) -> list[tuple[tuple[str, ...], list[Any]]]:
        form = ".2f" if self.unit == "seconds" else ",.0f"
        heads = self.unit, "class", "score", *(["mistake"] if self.sweep else [])
        marks = [
            (format(time, form), name, f"{score:.2f}", kind)[: len(heads)]
            for time, name, score, kind in self._marks()
        ]
        count = max(len(self.events), 1)
        sweep = [
            (f"{at:.2f}", f"{misses:,}", f"{misses / count:.1%}", f"{alarms:,}", f"{rate:,.1f}")
            for at, misses, alarms, rate in self.sweep
        ]
        return [table for table in ((heads, marks), (_SWEEP_HEADS, sweep)) if table[1]]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
