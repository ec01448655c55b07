"""Samples and their splits, and what a loader must know of the model that they are for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from wp_common.data.labels import class_counts
from wp_common.input_record import InputRecord
from wp_common.layouts import ChannelsFirst
from wp_common.sampling import shuffled_rows

MAX_DATA_BYTES = 16 << 30
TRAIN, VALIDATION, TEST = "train", "validation", "test"
SPLIT_WORDS = {
    TRAIN: ("train", "training", "trn", "trainval"),
    VALIDATION: ("val", "valid", "validation", "validate", "dev", "eval", "evaluation"),
    TEST: ("test", "testing", "tst"),
}


class Scaling(NamedTuple):
    """For each channel, or one for all."""

    scale: np.ndarray
    offset: np.ndarray

    def of(self, x: np.ndarray) -> np.ndarray:
        return x * self.scale + self.offset


@dataclass(frozen=True)
class ModelInterface:
    """Shapes are those of one sample, in the device's order of axes."""

    inputs: Mapping[str, tuple[int, ...]]
    outputs: Sequence[tuple[int, ...]] = ()
    record: InputRecord = field(default_factory=InputRecord)  # that the model has stored
    channels_first: ChannelsFirst = field(default_factory=ChannelsFirst)  # as arrays have them
    sample_rate: int | None = None  # if it starts with a front end
    is_sensor: bool = False  # that takes a sensor's units, and not sound in +/-1
    frame_step: int = 1  # of its waveform, the samples from one frame to the next
    input_range: tuple[float, float] | None = None  # if it is quantized or calibrated
    scaling: Scaling | None = None  # that it starts with
    heads: Sequence[str] = ()
    predict: Callable[[list[np.ndarray]], Sequence[np.ndarray]] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the first input."""
        return next(iter(self.inputs.values()))

    @property
    def class_counts(self) -> set[int]:
        """That its outputs could have. A lone score stands for two classes."""
        return {max(shape[-1], 2) for shape in self.outputs if shape}


@dataclass
class Samples:
    x: list[np.ndarray]  # an array for each input of the model
    y: np.ndarray | None = None
    recordings: np.ndarray | None = None  # the number of the one that each was cut from
    whole: np.ndarray | None = None  # the one recording, if these are its windows a hop apart

    def __len__(self) -> int:
        return len(self.x[0])

    def select(self, rows: Any) -> "Samples":
        rest = (None if each is None else each[rows] for each in (self.y, self.recordings))
        return Samples([x[rows] for x in self.x], *rest)


@dataclass
class Data:
    train: Samples | None = None
    test: Samples | None = None
    class_names: tuple[str, ...] = ()  # of a folder, or of a column of labels
    validation: Samples | None = None  # that the model was not trained on
    found: str = ""  # what `described` said, before any labels were set aside
    record: InputRecord = field(default_factory=InputRecord)  # that it was read by
    faults: list[np.ndarray] = field(default_factory=list)  # an anomaly detector's, of no split

    @classmethod
    def of(cls, splits: Mapping[str, Any], **rest: Any) -> "Data":
        return cls(**splits, **rest)

    @property
    def splits(self) -> dict[str, Samples]:
        return {name: part for name in SPLIT_WORDS if (part := getattr(self, name)) is not None}

    @property
    def training(self) -> Samples:
        return next(iter(self.splits.values()))

    @property
    def testing(self) -> Samples:
        return [*self.splits.values()][-1]

    def map(self, change: Callable[[Samples], Samples | None]) -> "Data":
        changed: dict[str, Any] = {name: change(part) for name, part in self.splits.items()}
        return replace(self, **changed)

    def with_faults(self, normal: Samples, is_stateful: bool) -> Samples:
        """Mixed in, with the label 1."""
        if not self.faults:
            return normal
        x = [np.concatenate(pair) for pair in zip(normal.x, self.faults, strict=True)]
        y = np.repeat([0, 1], [len(normal), len(self.faults[0])])
        return Samples(x, y).select(shuffled_rows(len(y), is_stateful))

    def described(self, has_classes: bool) -> str:
        """A line for each split. Whole numbers are counted as classes only if it `has_classes`."""
        text = ""
        for name, part in self.splits.items():
            if part.whole is not None and len(self.splits) == 1:
                text += f"The recording has {len(part):,} windows"
            else:
                text += f"The {name} split has {len(part):,} samples"
            counts = (has_classes or self.class_names) and class_counts(part.y, self.class_names)
            text += f", of {counts}.\n" if counts else ".\n"
        return text
