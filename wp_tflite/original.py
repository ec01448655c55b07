"""Such a file in memory."""

import re
from collections.abc import Container
from dataclasses import dataclass
from typing import Any

import numpy as np

from wp_common import WeightPoolError

Shape = tuple[int, ...]


def plain_name(wanted: str, taken: Container[str]) -> str:
    name = re.sub(r"[^\w.-]+", "_", wanted).strip("_")[:64] or "tensor"
    while name in taken:
        name += "_"
    return name


@dataclass(eq=False)
class Tensor:
    index: int
    name: str
    dtype: np.dtype
    shape: Shape  # as stored, which is only a guess wherever a size is free
    free_axes: Shape
    scales: np.ndarray  # none if it is not quantized
    zero_points: np.ndarray
    channel_axis: int
    data: np.ndarray | None

    @property
    def is_quantized(self) -> bool:
        return self.dtype.kind in "iu" and len(self.scales) > 0

    @property
    def sample_shape(self) -> tuple[int | None, ...]:
        sizes = tuple(None if i in self.free_axes else n for i, n in enumerate(self.shape))
        return sizes[1:] if len(sizes) > 1 else sizes or (1,)

    def batch_of_one(self, sample_shape: Shape) -> Shape:
        return (1, *sample_shape) if len(self.shape) > 1 else sample_shape[: len(self.shape)]

    @property
    def range(self) -> tuple[float, float]:
        """The least and the most that it can hold, in real units."""
        if self.dtype.kind not in "iu":
            return -np.inf, np.inf
        limits = np.iinfo(self.dtype)
        low, high = self.real(np.array([limits.min, limits.max]))
        return float(low), float(high)

    def real(self, codes: np.ndarray) -> np.ndarray:
        if not self.is_quantized:
            return codes.astype(np.float32)
        shape = [1] * codes.ndim
        if len(self.scales) > 1:
            shape[self.channel_axis] = -1
        centred = codes.astype(np.float32) - self.zero_points.astype(np.float32).reshape(shape)
        return centred * self.scales.reshape(shape)

    def codes(self, real: np.ndarray) -> np.ndarray:
        if self.dtype.kind not in "iu":
            return real.astype(self.dtype)
        steps = np.round(real / self.scales[0]) + self.zero_points[0] if self.is_quantized else real
        limits = np.iinfo(self.dtype)
        return np.clip(np.round(steps), limits.min, limits.max).astype(self.dtype)


@dataclass(eq=False)
class Op:
    number: int
    kind: str
    inputs: list[Tensor | None]
    outputs: list[Tensor]
    options: dict[str, Any]  # by the schema's field names

    def refusal(self, cause: str, remedy: str = "see docs/supported.md") -> WeightPoolError:
        made = f", which makes {self.outputs[0].name!r}," * bool(self.outputs[0].name)
        return WeightPoolError(
            f"Op {self.number} ({self.kind}){made} cannot be converted: {cause}; {remedy}."
        )


@dataclass
class Original:
    content: bytes
    inputs: list[Tensor]
    ops: list[Op]
    outputs: list[Tensor]

    def input_shapes(self) -> dict[str, tuple[int | None, ...]]:
        """Of a sample, by names that Keras allows."""
        shapes: dict[str, tuple[int | None, ...]] = {}
        for tensor in self.inputs:
            shapes[plain_name(tensor.name or "input", shapes)] = tensor.sample_shape
        return shapes

    def range_of_input(self, tensor: Tensor) -> tuple[float, float]:
        """Its own, or that of the tensor which it is at once quantized to."""
        readers = [op for op in self.ops if tensor in op.inputs]
        is_passed_on = len(readers) == 1 and readers[0].kind == "QUANTIZE"
        return (readers[0].outputs[0] if is_passed_on else tensor).range

    def heads(self) -> list[str]:
        """For each output "softmax", "sigmoid" or nothing."""
        heads: dict[Tensor | None, str] = {}
        for op in self.ops:
            passes = op.kind in ("QUANTIZE", "DEQUANTIZE", "RESHAPE", "SQUEEZE") and op.inputs
            own = {"SOFTMAX": "softmax", "LOGISTIC": "sigmoid"}.get(op.kind, "")
            heads[op.outputs[0]] = heads.get(op.inputs[0], "") if passes else own
        return [heads.get(tensor, "") for tensor in self.outputs]
