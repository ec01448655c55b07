"""Where a model keeps the ranges of its tensors."""

import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_common.input_record import InputRecord
from wp_common.task import Task
from wp_common.verdict import Finding
from wp_graph.graph import MAX_TENSORS, Range

FORMAT_VERSION = 3


@keras.saving.register_keras_serializable(package="weight_pools")
class RangeKeeper(keras.layers.Layer):
    """Holds the ranges of the whole network, by a checksum of each tensor's name.

    A model wrapped by hand has no other place for the ranges of its plain layers, so every
    `WeightPool` is one. By itself it passes its input on, for a network with nothing pooled.
    """

    task: Task | None = None
    input_record = InputRecord()
    findings: Sequence[Finding] = ()  # of the last fit

    def build(self, input_shape: tuple[int | None, ...]) -> None:
        self.range_keys = self._state("range_keys", MAX_TENSORS, dtype="int32")
        self.range_bounds = self._state("range_bounds", MAX_TENSORS, 2)

    def call(self, inputs: Any) -> Any:
        return inputs

    def store_ranges(self, ranges: Mapping[str, Range]) -> None:
        spare = MAX_TENSORS - len(ranges)
        self.range_keys.assign(np.array([_key(name) for name in ranges] + [0] * spare, np.int32))
        self.range_bounds.assign(np.array([*ranges.values()] + [(0, 0)] * spare, np.float32))

    def range_finder(self) -> Callable[[str], Range | None]:
        keys, bounds = self.range_keys.numpy().tolist(), self.range_bounds.numpy().tolist()
        ranges = {key: (low, high) for key, (low, high) in zip(keys, bounds, strict=True)}
        return lambda name: ranges.get(_key(name))

    def get_config(self) -> dict[str, Any]:
        notes = {"task": self.task and self.task.as_dict(), "findings": [*map(list, self.findings)]}
        notes["input"] = self.input_record.as_dict()
        return {**super().get_config(), "format_version": FORMAT_VERSION, **notes}

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Any:
        config = dict(config)
        require_known_format(config.pop("format_version"))
        task, findings = config.pop("task", None), config.pop("findings", ())
        record = config.pop("input", task or {})  # format 2 kept the way of resizing with the task
        keeper = cls._from_arguments(config)
        keeper.input_record = InputRecord.from_dict(record)
        keeper.task, keeper.findings = task and Task.from_dict(task), tuple(map(_finding, findings))
        return keeper

    @classmethod
    def _from_arguments(cls, config: dict[str, Any]) -> "RangeKeeper":
        return cls(**config)

    def _state(self, name: str, *shape: int, dtype: str = "float32", start: str = "zeros") -> Any:
        return self.add_weight(
            shape, start, dtype, trainable=False, aggregation="only_first_replica", name=name
        )


def keepers_of(model: Any) -> list[RangeKeeper]:
    layers = model._flatten_layers() if isinstance(model, keras.Model) else []
    return [layer for layer in layers if isinstance(layer, RangeKeeper)]


def store_task(model: keras.Model, task: Task) -> None:
    """The order of the given model's data outlasts training, which knows nothing of it."""
    for keeper in keepers_of(model):
        kept = (keeper.task or task).channels_first
        keeper.task = replace(task, channels_first=task.channels_first or kept)


def store_input_record(model: keras.Model, record: InputRecord) -> None:
    for keeper in keepers_of(model):
        keeper.input_record = record


def require_known_format(version: int) -> None:
    if version > FORMAT_VERSION:
        raise WeightPoolError(
            f"The model has WeightPool format {version}, and this release reads up to "
            f"{FORMAT_VERSION}; upgrade weight-pools."
        )


def _finding(stored: Any) -> Finding:
    if isinstance(stored, str):  # as in format 2
        return Finding(stored, stored.startswith("On the device"))
    text, is_of_int8 = stored
    return Finding(str(text), bool(is_of_int8))


def _key(name: str) -> int:
    return zlib.crc32(name.encode()) >> 1 or 1  # 0 marks a free row
