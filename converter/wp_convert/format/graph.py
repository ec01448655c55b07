"""A TFLite model in memory: the part of the schema that TFLM reads."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wp_common.edges import Edge
from wp_common.task import Task

WP_CONV = "WP_CONV"


@dataclass(eq=False)
class Tensor:
    name: str
    shape: tuple[int, ...]
    dtype: str = "int8"
    scales: tuple[float, ...] = ()
    zero_points: tuple[int, ...] = ()
    data: np.ndarray | None = None
    channel_axis: int = 0
    edge: Edge | None = None  # of an input or an output

    @classmethod
    def constant(cls, name: str, values: Any, dtype: str = "int32", **rest: Any) -> "Tensor":
        data = np.ascontiguousarray(values, dtype)
        return cls(name, data.shape, dtype, data=data, **rest)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def sample_shape(self) -> tuple[int, ...]:
        return self.shape[1:] if self.shape[:1] == (1,) else self.shape

    @property
    def scale(self) -> float:
        return self.scales[0]

    @property
    def zero_point(self) -> int:
        return self.zero_points[0]

    def dequantized(self, codes: np.ndarray) -> np.ndarray:
        """In the model's units."""
        values = (codes.astype(np.float32) - self.zero_point) * np.float32(self.scale)
        return self.edge.to_model(values) if self.edge else values

    @property
    def values(self) -> np.ndarray:
        if self.data is None:
            raise ValueError(f"tensor '{self.name}' is not constant")
        return self.data


@dataclass(eq=False)
class Operator:
    kind: str  # the schema's name of a builtin, or a custom op's own
    inputs: list[Tensor]
    output: Tensor
    options: dict[str, Any] = field(default_factory=dict)  # by the schema's field names
    custom_options: bytes = b""

    @property
    def name(self) -> str:
        return self.output.name or self.kind.lower()

    def filter_rows(self) -> np.ndarray:
        """The weights of a convolution, a depthwise or a dense layer, as a row for each filter."""
        weights = self.inputs[1].values
        if self.kind == "DEPTHWISE_CONV_2D":
            return weights.reshape(-1, weights.shape[-1]).T
        return weights.reshape(len(weights), -1)

    def bias(self) -> np.ndarray:
        if len(self.inputs) > 2:
            return self.inputs[2].values.astype(np.int64)
        return np.zeros(self.output.shape[-1], np.int64)

    @property
    def is_mean(self) -> bool:
        """A global average, which is written as one filter of ones down each channel."""
        if self.kind != "CONV_2D" or any(tensor.data is None for tensor in self.inputs[1:]):
            return False
        x, weights, *bias = self.inputs
        return (
            weights.shape == (1, *x.shape[1:2], 1, 1)
            and self.output.shape == (1, 1, *x.shape[2:])
            and bool((weights.values == 1).all())
            and not any(tensor.values.any() for tensor in bias)
        )


@dataclass
class Graph:
    inputs: list[Tensor]
    operators: list[Operator]
    outputs: list[Tensor]
    task: Task | None = None  # where the ops do not imply it
    ram_limit: int | None = None  # the user's, in bytes
    class_names: tuple[str, ...] = ()

    def tensors(self) -> list[Tensor]:
        used = [tensor for op in self.operators for tensor in (*op.inputs, op.output)]
        return list(dict.fromkeys([*self.inputs, *used, *self.outputs]))

    def readers(self, tensor: Tensor) -> list[Operator]:
        return [op for op in self.operators if tensor in op.inputs]
