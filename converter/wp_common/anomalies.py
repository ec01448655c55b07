"""An anomaly score, which samples are faults, and what a threshold makes of their scores."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from wp_common.errors import WeightPoolError

CLASS_NAMES = ("normal", "anomaly")
SWAPPED = (
    "The samples that are labelled as faults have lower scores than the normal ones; give the "
    "normal ones the label 0, or give --task numbers if this is no anomaly score."
)
FALSE_ALARMS = 0.01  # the share of normal samples above the threshold that is suggested
_FEW = 10  # samples
_NORMAL = re.compile(r"(normal|ok|good|healthy)(?![a-z])|0$", re.IGNORECASE)


@dataclass(frozen=True)
class Score:
    """factor * (sum(|miss| ** power) - noise), or its root. It stays outside the int8 graph."""

    power: int  # 1 or 2
    factor: float
    is_root: bool = False
    noise: int = 0  # what rounding adds to the sum on average, in int8 steps

    @property
    def degree(self) -> int:
        return 1 if self.is_root else self.power

    def in_steps_of(self, scale: float) -> "Score":
        return replace(self, factor=self.factor * scale**self.degree)

    def of(self, misses: np.ndarray) -> np.ndarray:
        """[sample, 1]. Of whole steps, it has the very bits of net_anomaly_score."""
        total = (np.abs(misses.reshape(len(misses), -1), dtype=float) ** self.power).sum(axis=1)
        total = np.maximum(total - self.noise, 0)
        if self.is_root:
            total = np.sqrt(total)
        if self.is_root and misses.dtype.kind != "f":  # the library takes it in 256ths
            total = np.floor(256 * total) / 256
        return (total.astype(np.float32) * np.float32(self.factor))[:, None]


class Alarms(NamedTuple):
    """Of some samples, at a threshold."""

    threshold: float
    normal: int  # samples
    false_alarms: int
    faults: int
    detected: int

    @classmethod
    def of(cls, scores: np.ndarray, is_fault: np.ndarray | None, threshold: float) -> "Alarms":
        is_above = scores.ravel() > np.float32(threshold)
        is_fault = np.zeros_like(is_above) if is_fault is None else is_fault.astype(bool)
        normal, faults = is_above[~is_fault], is_above[is_fault]
        return cls(threshold, len(normal), int(normal.sum()), len(faults), int(faults.sum()))

    def __str__(self) -> str:
        normal = f"{self.false_alarms / max(self.normal, 1):.1%} of {self.normal:,}"
        if not self.faults:
            return f"{normal} samples"
        faults = f"{self.detected / self.faults:.1%} of {self.faults:,}"
        return f"{faults} faults and {normal} normal samples"


class Scores(NamedTuple):
    """Of some samples, by the given model and by the converted one."""

    before: np.ndarray
    after: np.ndarray
    is_fault: np.ndarray
    threshold: float

    def alarms(self) -> list[Alarms]:
        return [Alarms.of(each, self.is_fault, self.threshold) for each in self[:2]]


def are_swapped(normal: np.ndarray, faults: np.ndarray) -> bool:
    """By their scores, if there are enough to tell."""
    return min(len(normal), len(faults)) >= _FEW and np.median(faults) < np.quantile(normal, 0.25)


def fault_labels(y: np.ndarray | None, names: Sequence[str]) -> np.ndarray | None:
    """0 for a normal sample and 1 for a fault. `names` are those of the classes, if any."""
    if y is None or y[0].size > 1 or (y % 1).any():  # targets, and no classes
        return None
    if not names:
        return (y.ravel() != (-1 if {*y.ravel()} == {-1, 1} else 0)).astype(np.int64)
    is_fault = np.array([not _NORMAL.match(name) for name in names], np.int64)
    if is_fault.all() and len(names) > 1:
        raise WeightPoolError(
            f"Nothing shows which of the classes {', '.join(map(repr, names[:8]))} are normal; "
            "start their names with 'normal'."
        )
    return None if is_fault.all() else is_fault[y.ravel()]
