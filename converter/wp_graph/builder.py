"""What importers write a float graph with. They add each step as it is, and `finish` folds them."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from wp_graph.graph import Graph, Operator, Range, Shape, Tensor, image_shape
from wp_graph.operators import KINDS
from wp_graph.operators.filters import transposed_shape
from wp_graph.passes.attention import with_attention_joined
from wp_graph.passes.curves import with_curves_joined
from wp_graph.passes.folding import fold
from wp_graph.passes.norms import with_norms_joined
from wp_graph.recurrence.cells import Cell
from wp_graph.window import VALID


def float_tensor(name: str, sample_shape: Sequence[int]) -> Tensor:
    return Tensor(name, (1, *sample_shape), "float32")


class Builder:
    def __init__(self) -> None:
        self.operators: list[Operator] = []
        self.layer = self.name = ""  # for the ops that are added next, and for their outputs

    def add(self, kind: str, inputs: Sequence[Any], shape: Shape = (), **options: Any) -> Tensor:
        """Inputs that are no tensors become constants of whole numbers. A reshape needs `shape`."""
        inputs = [x if isinstance(x, Tensor) else Tensor.constant("", x) for x in inputs]
        output = Tensor(self.name, shape or (1,), "float32")
        op = Operator(kind, inputs, output, options, layer=self.layer)
        output.shape = KINDS[kind].shape(op)
        self.operators.append(op)
        return output

    def filters(
        self, kind: str, x: Tensor, weights: np.ndarray, bias: Any, **options: Any
    ) -> Tensor:
        """`weights` are laid out as in a .tflite."""
        unpooled_reason = _WHY_PLAIN.get(kind, "grouped" * (weights.shape[-1] != x.shape[-1]))
        if kind == "DEPTHWISE_CONV_2D" and x.shape[-1] == 1:  # plain kernels are much faster
            kind, weights = "CONV_2D", weights.transpose(3, 1, 2, 0)
        axis = 3 if kind in ("DEPTHWISE_CONV_2D", "AFFINE") else 0
        ones = np.ones(weights.shape[axis])
        kernel = Tensor.constant("", weights, "float64", scales=tuple(ones), channel_axis=axis)
        inputs: list[Any] = [x, kernel, Tensor.constant("", ones * bias, "float64")]
        if kind == "TRANSPOSE_CONV":
            inputs[:2] = transposed_shape(x, weights.shape, options), kernel, x
        output = self.add(kind, inputs, **options)
        self.operators[-1].unpooled_reason = unpooled_reason
        return output

    def recurrence(
        self, x: list[Tensor], cell: Cell, weights: np.ndarray, bias: Any, **options: Any
    ) -> Tensor:
        """`x` is the projected sequence, and any state to start from. `weights` are [row, unit]."""
        held = [Tensor.constant("", a, "float64") for a in (weights, np.ones(len(weights)) * bias)]
        options = {"Sequences": False, "Stateful": False} | options
        return self.add("RECURRENT", [x[0], *held, *x[1:]], Cell=cell, **options)

    def affine(self, x: Tensor, scale: Any, offset: Any) -> Tensor:
        """Each is one number, or one for each channel."""
        if np.size(scale) == 1 and np.all(scale > 0) and not np.any(offset):
            return self.add("RESCALE", [x], Factor=float(np.ravel(scale)[0]))
        ones = np.ones(x.shape[-1])
        output = self.filters("AFFINE", x, ones.reshape(1, 1, 1, -1), offset)
        self.operators[-1].inputs[1].scales = tuple((ones * scale).tolist())
        return output

    def normalization(self, x: Tensor, epsilon: float, groups: int, is_centred: bool) -> Tensor:
        """Its gain and its offset are an `affine` after it."""
        terms = [Tensor.constant("", np.full(x.shape[-1], term), "float64") for term in (1, 0)]
        options: dict[str, Any] = {"Groups": groups, "Centred": is_centred, "Epsilon": epsilon}
        return self.add("NORMALIZATION", [x, *terms], **options)

    def relu(self, x: Tensor, ceiling: float = np.inf) -> Tensor:
        output = self.add("RELU", [x])
        self.operators[-1].relu = ceiling
        return output

    def clip(self, x: Tensor, ends: Range) -> Tensor:
        """`ends` include zero, as those of any int8 tensor do."""
        output = self.add("CLIP", [x])
        low, high = np.array(ends, np.float32).tolist()
        self.operators[-1].clip = low, high
        return output

    def pool(self, kind: str, x: Tensor, size: Sequence[int], **options: Any) -> Tensor:
        is_whole = tuple(size) == image_shape(x.shape)[:2] and options["Padding"] == VALID
        if is_whole and kind == "AVERAGE_POOL_2D":  # a mean gets a finer grid than its input's
            return self.over_pixels("MEAN", x, keeps_axes=True)
        return self.add(kind, [x], **options, FilterHeight=size[0], FilterWidth=size[1])

    def over_pixels(self, kind: str, x: Tensor, keeps_axes: bool = False) -> Tensor:
        return self.add(kind, [x, range(1, len(x.shape) - 1)], KeepDims=keeps_axes)

    def borders(self, kind: str, x: Tensor, amounts: Sequence[Sequence[int]]) -> Tensor:
        """A PAD or a STRIDED_SLICE, by the amounts before and after each axis of pixels."""
        before, after = np.array([(0, 0), *amounts, (0, 0)]).T
        if kind == "PAD":
            return self.add(kind, [x, np.stack([before, after], axis=1)])
        return self.add(kind, [x, before, x.shape - after, [1] * len(before)])

    def sliced(self, x: Tensor, spans: Sequence[range]) -> Tensor:
        """`spans` go forward, along each axis but the batch's."""
        settings = [(s[0], s[-1] + 1, s.step if len(s) > 1 else 1) for s in (range(1), *spans)]
        return self.add("STRIDED_SLICE", [x, *np.transpose(settings)])

    def enlarge(self, kind: str, x: Tensor, factors: Sequence[int]) -> Tensor:
        sides = np.multiply(image_shape(x.shape)[:2], factors)
        return self.add(kind, [x, sides], HalfPixelCenters=True)

    def finish(self, inputs: list[Tensor], outputs: list[Tensor], names: Sequence[str]) -> Graph:
        graph = Graph(inputs, self.operators, outputs, output_names=tuple(names))
        return with_curves_joined(fold(with_norms_joined(with_attention_joined(graph))))


_WHY_PLAIN = {
    "AFFINE": "per-channel scale",
    "DEPTHWISE_CONV_2D": "depthwise",
    "FULLY_CONNECTED": "dense",
    "TRANSPOSE_CONV": "transposed",
}
