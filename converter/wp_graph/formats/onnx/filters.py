"""Nodes with weights or a window. Each sees its input as an image with the channels last."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from wp_graph.formats.importing import filters, moves, products, transposes
from wp_graph.formats.importing.arithmetic import affine, combined
from wp_graph.formats.importing.importer import View
from wp_graph.formats.importing.transposes import Value
from wp_graph.formats.importing.walking import Node
from wp_graph.formats.onnx.arithmetic import limits_of
from wp_graph.formats.onnx.moves import NODES
from wp_graph.formats.onnx.reading import OPSET
from wp_graph.window import Sweep

_HALF_PIXEL = ("half_pixel", "pytorch_half_pixel", "half_pixel_symmetric")
_FROM_CORNER = ("asymmetric", "tf_half_pixel_for_nn")


def _pair(values: Sequence[int], first: int = 1) -> list[int]:
    """A sequence is an image of one row."""
    return [first, *values][-2:]


def _on_image(n: Node, x: Value, step: Callable[[View], Value]) -> Value:
    if len(x.shape) not in (3, 4):
        raise n.refuse("it is neither 1-D nor 2-D")
    order = transposes.moved_last(1, len(x.shape))
    image = transposes.in_order(n.b, x, order).reshaped(
        (x.shape[0], *_pair(x.shape[2:]), x.shape[1])
    )
    y = transposes.plain(n.b, step(image))
    return transposes.turned(y.reshaped((y.shape[0], *y.shape[1 - len(order) :])), order)


def _given_padding(n: Node) -> np.ndarray:
    """[axis, before or after]"""
    return np.array([_pair(each, 0) for each in np.reshape(n.option("pads", [0] * 4), (2, -1))]).T


def _steps(n: Node, name: str = "strides") -> list[int]:
    return _pair(n.option(name, [1, 1]))


def _sweeps(n: Node, sides: Sequence[int], outputs: Sequence[int], size: Any) -> list[Sweep]:
    strides, dilations = _steps(n), _steps(n, "dilations")
    befores = _given_padding(n)[:, 0].tolist()
    found = [*map(Sweep, sides, outputs, size, strides, dilations, befores)]
    if (way := n.option("auto_pad", "NOTSET")).startswith("SAME") or n.option("output_shape"):
        is_late = way == "SAME_UPPER"
        return [s._replace(before=(max(s.overhang, 0) + 1 - is_late) // 2) for s in found]
    return found


def _amounts(sweeps: list[Sweep]) -> moves.Amounts:
    return [(0, 0), *(sweep.padding for sweep in sweeps), (0, 0)]


def _pads_itself(sweeps: list[Sweep]) -> bool:
    return all(s.is_same for s in sweeps) and any(any(s.padding) for s in sweeps)


def _four_axes(weights: np.ndarray) -> np.ndarray:
    return weights.reshape(*weights.shape[:2], *_pair(weights.shape[2:]))


@NODES.of("Conv")
def convolution(n: Node, x: Value, weights: np.ndarray, bias: Any = None) -> Value:
    def step(image: View) -> Value:
        bank, dilations = _four_axes(weights), _steps(n, "dilations")
        sweeps = _sweeps(n, image.shape[1:3], _pair(n.shape[2:]), bank.shape[2:])
        is_same = _pads_itself(sweeps)
        padded = image if is_same else moves.padded(n.b, image, _amounts(sweeps))
        # Keras could not train a depthwise layer of two strides, but it can a grouped one.
        has_one_stride = len(x.shape) == 3 or sweeps[0].stride == sweeps[1].stride
        is_depthwise = bank.shape[1] == 1 < image.shape[3] and has_one_stride
        kernel = bank.transpose((1, 2, 3, 0) if is_depthwise else (0, 2, 3, 1))
        kind = "DEPTHWISE_CONV_2D" if is_depthwise else "CONV_2D"
        return filters.convolution(
            n.b, padded, kind, kernel, bias, same=is_same, strides=_steps(n), dilations=dilations
        )

    return _on_image(n, x, step)


@NODES.of("ConvTranspose")
def transposed_convolution(n: Node, x: Value, weights: np.ndarray, bias: Any = None) -> Value:
    if n.option("group", 1) != 1 or max(_steps(n, "dilations")) > 1:
        raise n.refuse("it has groups or a dilation")

    def step(image: View) -> Value:
        bank, sides = _four_axes(weights).transpose(1, 2, 3, 0), _pair(n.shape[2:])
        sweeps = _sweeps(n, sides, image.shape[1:3], bank.shape[1:3])  # they lie over the output
        is_same = all(s.is_same and s.size == s.outputs * s.stride for s in sweeps)
        if not is_same:  # taps of zero give the outputs that lie past every window
            extra = [(0, max(s.before - s.overhang, 0)) for s in sweeps]
            bank = np.pad(bank, [(0, 0), *extra, (0, 0)])
        y = filters.transposed_convolution(n.b, image, bank, bias, same=is_same, strides=_steps(n))
        kept = [slice(None), *(slice(s.before, s.before + s.size) for s in sweeps)]
        return y if is_same else moves.part_of(n.b, y, kept)

    return _on_image(n, x, step)


@NODES.of("MaxPool", "AveragePool")
def pooling(n: Node, x: Value) -> Value:
    if max(_steps(n, "dilations")) > 1:
        raise n.refuse("it has a dilation")
    kind = "MAX_POOL_2D" if n.kind == "MaxPool" else "AVERAGE_POOL_2D"
    size = _pair(n.op.options["kernel_shape"])
    pooled = partial(filters.pooling, n.b, kind=kind, size=size, strides=_steps(n))

    def step(image: View) -> Value:
        sweeps = _sweeps(n, image.shape[1:3], _pair(n.shape[2:]), size)
        if n.kind == "MaxPool":
            if _pads_itself(sweeps):
                return pooled(image, same=True)
            if limits_of(n.b, image.tensor)[0] < 0:  # a zero might be the largest
                return pooled(moves.continued(n.b, image, _amounts(sweeps), "edge"), same=False)
            return pooled(moves.padded(n.b, image, _amounts(sweeps)), same=False)
        inside, counted = _divisors(n, sweeps)
        if _pads_itself(sweeps) and (inside == counted).all():
            return pooled(image, same=True)
        y = pooled(moves.padded(n.b, image, _amounts(sweeps)), same=False)
        return affine(n.b, y, size[0] * size[1] / counted[..., None], 0)

    return _on_image(n, x, step)


def _taps_within(sweep: Sweep, first: int, end: int) -> np.ndarray:
    """For each output, how many of its taps lie in that range of the input."""
    starts = np.arange(sweep.outputs) * sweep.stride - sweep.before
    return np.minimum(starts + sweep.taps, end) - np.maximum(starts, first)


def _divisors(n: Node, sweeps: list[Sweep]) -> tuple[np.ndarray, np.ndarray]:
    """For each output of an average: the taps on the image, and those that the node divides by."""
    inside = np.outer(*(_taps_within(sweep, 0, sweep.size) for sweep in sweeps))
    if not n.option("count_include_pad"):
        return inside, inside
    is_given = n.option("auto_pad", "NOTSET") in ("NOTSET", "VALID")
    afters = _given_padding(n)[:, 1] if is_given else [sweep.padding[1] for sweep in sweeps]
    pairs = zip(sweeps, afters, strict=True)
    return inside, np.outer(*(_taps_within(s, -s.before, s.size + after) for s, after in pairs))


@NODES.of("Resize", "Upsample")
def resize(n: Node, x: Value, *settings: Any) -> Value:
    is_old = n.op.options[OPSET] < 11
    scales = n.setting("scales", (*settings, None, None)[0 if is_old else 1]) or []
    mode = n.option("mode", "nearest")
    placing = "asymmetric" if is_old else n.option("coordinate_transformation_mode", "half_pixel")
    rounding = "floor" if is_old else n.option("nearest_mode", "round_prefer_floor")
    if n.shape[:2] != x.shape[:2] or any(scale % 1 for scale in scales):
        raise n.refuse("it does not enlarge the pixels by whole factors")
    is_centred = placing in _HALF_PIXEL and (mode == "linear" or rounding.startswith("round"))
    repeats = (mode, rounding) == ("nearest", "floor") and placing in _FROM_CORNER
    if mode == "cubic" or not (is_centred or repeats):
        raise n.refuse(
            f"it is {mode}, with its pixels placed {placing}",
            "use the mode nearest, or bilinear with align_corners=False",
        )
    kind = "RESIZE_BILINEAR" if mode == "linear" else "RESIZE_NEAREST_NEIGHBOR"
    size = _pair(n.shape[2:])
    return _on_image(n, x, lambda image: moves.resized(n.b, image, kind, size))


@NODES.of("MatMul", any_inputs=True)
def product(n: Node, x: Any, y: Any) -> Value:
    matrix = y[:, None] if isinstance(y, np.ndarray) and y.ndim == 1 else y
    return transposes.reshaped(products.product(n.b, x, matrix), n.shape)


@NODES.of("Gemm")
def dense(n: Node, x: Value, weights: np.ndarray, bias: Any = None) -> Value:
    x = transposes.transposed(n.b, x, (1, 0)) if n.option("transA") else x
    y = filters.dense(
        n.b, x, (weights if n.option("transB") else weights.T) * n.option("alpha", 1.0)
    )
    return y if bias is None else combined(n.b, "ADD", y, np.asarray(bias * n.option("beta", 1.0)))
