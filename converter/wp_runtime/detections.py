"""Turns the scores of a stream's answers into detections, just as the library's net_detect does."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from wp_common import WeightPoolError
from wp_common.streams import check_frame_rate
from wp_graph.graph import Graph
from wp_graph.meanings import class_names_of, probability_output

MAX_SMOOTHING, _MAX_HOLD = 32, 65_535  # as in the library


class Detection(NamedTuple):
    name: str
    label: int
    answer: int  # its number, from 0
    frame: int  # the frames of the recording up to the end of that answer's window
    seconds: float | None  # the same, if the frame rate is known
    score: float  # the mean that reached the threshold


@dataclass
class Timeline:
    """The scores of one recording."""

    names: list[str]  # of the classes that are looked for
    times: np.ndarray  # of each answer, in seconds or else in frames
    is_in_seconds: bool
    scores: np.ndarray  # [answer, name], smoothed
    threshold: float
    detections: list[Detection]


@dataclass(frozen=True)
class Detector:
    threshold: float = 0.5
    smoothing: int = 3
    classes: Sequence[str] = ()  # by default, all
    frame_rate: float | None = None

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

    def columns(self, graph: Graph) -> dict[int, int]:
        """The class of each score that is looked for. A lone score stands for class 1."""
        if (number := probability_output(graph)) is None:
            raise WeightPoolError(
                "Detections need probabilities; end the model with a softmax or a sigmoid."
            )
        names, size = class_names_of(graph), graph.outputs[number].size
        labels = dict(enumerate(range(len(names) - size, len(names))))
        known = [names[label] for label in labels.values()]
        if unknown := [name for name in self.classes if name not in known]:
            raise WeightPoolError(
                f"The model has no class {unknown[0]!r}; give one of {', '.join(known)}."
            )
        return {n: label for n, label in labels.items() if names[label] in (self.classes or known)}

    def timeline(self, graph: Graph, outputs: list[np.ndarray], hop: int) -> Timeline:
        columns, names = self.columns(graph), class_names_of(graph)
        codes = outputs[probability_output(graph) or 0]
        totals = np.cumsum(codes.reshape(len(codes), -1).astype(int) + 128, axis=0)
        sums = totals - np.pad(totals, ((self.smoothing, 0), (0, 0)))[: len(totals)]
        means = sums / (256 * self.smoothing)
        frames = graph.inputs[0].frames + hop * np.arange(len(sums))
        times = frames / (self.frame_rate or 1)
        if front := graph.front_end:
            sound = front.settings
            times = ((frames - 1) * sound.step + sound.frame) / sound.rate
        is_timed = bool(self.frame_rate or front)
        found = [
            Detection(
                names[columns[column]],
                columns[column],
                answer,
                int(frames[answer]),
                float(times[answer]) if is_timed else None,
                float(means[answer, column]),
            )
            for answer, column in self._rises(sums, -(-int(frames[0]) // hop))
            if column in columns
        ]
        wanted = [names[label] for label in columns.values()]
        return Timeline(wanted, times, is_timed, means[:, [*columns]], self.threshold, found)

    def _rises(self, sums: np.ndarray, hold: int) -> list[tuple[int, int]]:
        """A score counts again once `hold` answers have passed, and it has then fallen by half."""
        threshold = self.percent * 256 * self.smoothing
        holds = np.zeros_like(sums[0])
        found = []
        for answer, row in enumerate(sums):
            holds -= holds > 1
            holds -= (holds == 1) & (200 * row < threshold)
            if (rising := row * ((holds == 0) & (100 * row >= threshold))).any():
                holds[column := int(rising.argmax())] = min(hold, _MAX_HOLD)
                found.append((answer, column))
        return found
