"""Turns a stream's scores into detections, just as net_detect does, and scores those."""

from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from wp_common import WeightPoolError
from wp_common.files import PathLike
from wp_common.streams import check_frame_rate
from wp_graph.graph import Graph
from wp_graph.meanings import class_names_of, probability_output
from wp_runtime.timelines import FALSE_ALARM, MISS, Detection, Event, Mark, Tally, Timeline

MAX_SMOOTHING, _MAX_HOLD = 32, 65_535  # as in the library
_SWEPT_PERCENTS = {*range(10, 80, 10), 80, 85, 90, 93, 95, 97, 98, 99}


@dataclass(frozen=True)
class Detector:
    threshold: float = 0.5
    smoothing: int = 3
    classes: Sequence[str] = ()  # by default those of the events, or else all
    frame_rate: float | None = None
    events: PathLike | None = None  # the file of the true ones

    def __post_init__(self) -> None:
        if not 0.01 <= self.threshold <= 0.99 or abs(100 * self.threshold - self.percent) > 1e-6:
            raise WeightPoolError(
                f"The threshold is {self.threshold}; give 0.01 to 0.99, in hundredths."
            )
        if self.smoothing not in range(1, MAX_SMOOTHING + 1):
            raise WeightPoolError(f"The smoothing is {self.smoothing}; give 1 to {MAX_SMOOTHING}.")
        check_frame_rate(self.frame_rate)

    @property
    def percent(self) -> int:
        return round(100 * self.threshold)

    def true_events(self, graph: Graph, hop: int, answers: int) -> list[Event]:
        """For a recording with so many answers. It refuses all that it can before any is made."""
        known = _scored_classes(graph)
        if unknown := [name for name in self.classes if name not in known]:
            raise WeightPoolError(
                f"The model has no class {unknown[0]!r}; give one of {', '.join(known)}."
            )
        if not self.events:
            return []
        if not (self.frame_rate or graph.front_end):
            raise WeightPoolError("--events has times in seconds; give --frame-rate too.")
        from wp_runtime.events import read_events  # Arrow is slow to import

        wanted = self.classes or known
        end = self._times(graph, graph.inputs[0].frames + hop * np.array(answers))
        events = read_events(Path(self.events), known, "" if wanted[1:] else wanted[0], float(end))
        if not (events or self.classes) and known[1:]:
            raise WeightPoolError(
                f"{self.events} has no events; name the classes to look for with --detect."
            )
        return events

    def timeline(
        self, graph: Graph, outputs: list[np.ndarray], hop: int, events: Sequence[Event] = ()
    ) -> Timeline:
        known, codes = _scored_classes(graph), outputs[probability_output(graph) or 0]
        wanted = self.classes or {event.name for event in events} or known
        columns = [column for column, name in enumerate(known) if name in wanted]
        totals = np.cumsum(codes.reshape(len(codes), -1).astype(int) + 128, axis=0)
        sums = totals - np.pad(totals, ((self.smoothing, 0), (0, 0)))[: len(totals)]
        means = sums / (256 * self.smoothing)
        window = graph.inputs[0].frames
        frames = window + hop * np.arange(len(sums))
        times = self._times(graph, frames)
        unit = "seconds" if self.frame_rate or graph.front_end else "frames"

        def detections(percent: int) -> list[Detection]:
            return [
                Detection(
                    known[column],
                    column if known[1:] else 1,
                    answer,
                    int(frames[answer]),
                    float(times[answer]) if unit == "seconds" else None,
                    float(means[answer, column]),
                )
                for answer, column in _rises(
                    sums, percent * 256 * self.smoothing, -(-window // hop)
                )
                if column in columns
            ]

        names = [known[column] for column in columns]
        found = detections(self.percent)
        line = Timeline(names, times, unit, means[:, columns], self.percent / 100, found)
        if self.events:
            line.events = [each for each in events if each.name in names and each.start < times[-1]]
            # An event counts in the score until it has left the window, and then the mean.
            lag = float(self._times(graph, window + hop * np.array(self.smoothing - 1)))
            line.mistakes = _mistakes(line, found, lag)
            for percent in sorted({*_SWEPT_PERCENTS, self.percent}):
                kinds = [each.kind for each in _mistakes(line, detections(percent), lag)]
                alarms = kinds.count(FALSE_ALARM)
                rate = 3600 * alarms / float(times[-1])
                line.sweep.append(Tally(percent / 100, kinds.count(MISS), alarms, rate))
        return line

    def _times(self, graph: Graph, frames: np.ndarray) -> np.ndarray:
        """At which so many frames end."""
        if front := graph.front_end:
            return ((frames - 1) * front.settings.step + front.settings.frame) / front.settings.rate
        return frames / (self.frame_rate or 1)


def _scored_classes(graph: Graph) -> list[str]:
    """A lone score stands for class 1."""
    if (number := probability_output(graph)) is None:
        raise WeightPoolError(
            "Detections need probabilities; end the model with a softmax or a sigmoid."
        )
    return list(class_names_of(graph)[-graph.outputs[number].size :])


def _rises(sums: np.ndarray, threshold: int, hold: int) -> Iterator[tuple[int, int]]:
    """Answers and columns. A score counts again once `hold` answers have passed, and it has then
    fallen by half. Of several that rise at once the highest counts, and the rest wait."""
    end = len(sums)
    highs = [np.append(np.flatnonzero(100 * scores >= threshold), end) for scores in sums.T]
    lows = [np.append(np.flatnonzero(200 * scores < threshold), end) for scores in sums.T]

    def first(answers: np.ndarray, start: int) -> int:
        return int(answers[answers.searchsorted(min(start, end))])

    wait = max(min(hold, _MAX_HOLD) - 1, 1)
    due = [first(answers, 0) for answers in highs]
    while (answer := min(due)) < end:
        rising = [column for column, each in enumerate(due) if each == answer]
        best = rising[sums[answer, rising].argmax()]
        for column in rising:
            free = first(lows[column], answer + wait) if column == best else answer + 1
            due[column] = first(highs[column], free)
        yield answer, best


def _mistakes(line: Timeline, detections: list[Detection], lag: float) -> list[Mark]:
    """An event takes the first detection of its class, from its start until `lag` past its end."""
    alarms = line.marks_of(detections, FALSE_ALARM)
    spare = {name: [each for each in alarms if each.name == name] for name in line.names}
    misses = []
    for start, end, name in sorted(line.events, key=lambda event: event.end):  # they may overlap
        span = start - (lag if start == end else 0), end + lag  # a lone time may mark the end
        first = bisect_left(spare[name], span[:1])
        if first < len(spare[name]) and spare[name][first].time <= span[1]:
            del spare[name][first]
        else:
            during = line.scores[slice(*line.times.searchsorted(span)), line.names.index(name)]
            misses.append(Mark(start, name, float(during.max(initial=0)), MISS))
    return sorted(chain(misses, *spare.values()))
