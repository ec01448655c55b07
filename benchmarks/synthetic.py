"""Layers with random weights, made without TensorFlow, for benchmarks and tests alike."""

import dataclasses
import math
from typing import Any, NamedTuple

import numpy as np
import tflite

from wp_graph.builder import Builder, float_tensor
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.passes.calibration import calibrate
from wp_graph.passes.quantizing import twin_of
from wp_graph.recurrence.cells import BLOCKS, CURVES, GATES, Cell
from wp_graph.short_factors import linear_add_scale, short_scales
from wp_graph.window import Window
from wp_graph.wp_conv.conv import PooledConv, Schedule
from wp_graph.wp_conv.graphs import with_convs
from wp_graph.wp_conv.pool import CUBES, Pool

Random = np.random.Generator
WEIGHTED = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")


class PooledLayer(NamedTuple):
    twin: Graph
    conv: PooledConv

    def graph(self, schedule: Schedule, shared_lut: bool = True, **changes: Any) -> Graph:
        conv = dataclasses.replace(self.conv, schedule=schedule, **changes)
        return with_convs(self.twin, {self.twin.operators[0]: conv}, shared_lut)


def random_pool(
    rng: Random, size: int = 64, group: int = 8, limit: int = 10, mirrored: bool = True, **rest: Any
) -> Pool:
    """A dense pool, by default as k-means finds it. The first vector reaches the limit."""
    vectors = rng.normal(size=(size, group))
    widest = np.maximum(np.maximum(vectors, 0).sum(1), np.maximum(-vectors, 0).sum(1))
    vectors = np.trunc(np.clip(vectors * limit / widest[:, None], -127, 127)).astype(np.int64)
    vectors[0] = np.diff(np.linspace(0, min(limit, 127 * group), group + 1).astype(int))
    if mirrored:
        vectors[size - size // 2 :] = -vectors[: size // 2]
    return Pool(vectors, **rest)


def sparse_pool(
    rng: Random, size: int = 64, group: int = 8, mirrored: bool = True, **rest: Any
) -> Pool:
    """Vectors of three ±1s. The first has no negative entry."""
    vectors = rng.permuted(np.tile(np.arange(group) < 3, (size, 1)), axis=1).astype(np.int64)
    vectors[1:] *= rng.choice([-1, 1], (size - 1, group))
    if mirrored:
        vectors[size - size // 2 :] = -vectors[: size // 2]
    return Pool(vectors, **rest)


def cube_pool(**rest: Any) -> Pool:
    return Pool(CUBES, **rest)


def activation(shape: tuple[int, ...], scale: float = 0.05, zero_point: int = -128) -> Tensor:
    return Tensor("", (1, *shape), "int8", (float(np.float32(scale)),), (int(zero_point),))


def random_inputs(rng: Random, graph: Graph, count: int = 1) -> list[np.ndarray]:
    return [rng.integers(-128, 128, (count, *x.shape[1:]), np.int8) for x in graph.inputs]


def single(kind: str, inputs: list[Tensor], output: Tensor, **options: Any) -> Graph:
    live = [tensor for tensor in inputs if tensor.data is None]
    return Graph(live, [Operator(kind, inputs, output, options)], [output])


def window_options(w: Window) -> dict[str, Any]:
    valid = Window.over(w[:3], w.filters, w[6:8], w[8:10], w[10:12], same=False)
    padding = tflite.Padding.VALID if w == valid else tflite.Padding.SAME
    return {"Padding": padding, "StrideH": w.stride_y, "StrideW": w.stride_x}


def weighted_layer(
    rng: Random,
    w: Window,
    kind: str = "CONV_2D",
    weights: np.ndarray | None = None,
    zero_points: tuple[int, int] = (-128, -128),
    fused: int = tflite.ActivationFunctionType.RELU,
    short: bool = True,
) -> Graph:
    """A convolution, depthwise or dense layer whose outputs spread over int8.

    With `short` its factors are such as the converter chooses.
    """
    depthwise, dense = kind == "DEPTHWISE_CONV_2D", kind == "FULLY_CONNECTED"
    if weights is None:
        weights = rng.integers(
            -127, 128, (w.filters, w.height, w.width, 1 if depthwise else w.channels)
        )
    rows = weights.reshape(w.filters, -1).astype(float)
    spread = 74 * np.sqrt(np.square(rows).sum(axis=1) + 1)
    scales = (rng.uniform(20, 80, w.filters) / spread).astype(np.float32)[: 1 if dense else None]
    bias = np.round(rows.sum(axis=1) * zero_points[0] + rng.normal(0, spread / 2))
    x = activation(w[:3], zero_point=zero_points[0])
    y = activation(w[3:6], zero_point=zero_points[1])
    scales = short_scales(scales, x.scale, y.scale, False, dense) if short else scales
    options: dict[str, Any] = {"FusedActivationFunction": fused}
    if dense:
        weights, y.shape = rows, (1, w.filters)
    else:
        options |= window_options(w) | {
            "DilationHFactor": w.dilation_y,
            "DilationWFactor": w.dilation_x,
        }
    if depthwise:
        weights, options["DepthMultiplier"] = weights.transpose(3, 1, 2, 0), w.filters // w.channels
    zeros = (0,) * len(scales)
    kernel = Tensor.constant("", weights, "int8", scales=tuple(scales.tolist()), zero_points=zeros)
    kernel.channel_axis = 3 * depthwise
    offsets = Tensor.constant(
        "", bias, scales=tuple((scales * x.scale).tolist()), zero_points=zeros
    )
    return single(kind, [x, kernel, offsets], y, **options)


def pooled_layer(
    rng: Random,
    w: Window,
    pool: Pool,
    indices: np.ndarray | None = None,
    coefficients: tuple[int, ...] = (1,),
    **options: Any,
) -> PooledLayer:
    terms = len(coefficients)
    if indices is None:
        shape = (w.filters * terms, w.height, w.width, math.ceil(w.channels / pool.group_size))
        indices = rng.integers(pool.size, size=shape)
    negated = rng.random(w.filters) < 0.3
    vectors = pool.vectors[indices].reshape(w.filters, terms, w.height, w.width, -1)
    weights = np.einsum("t,ftyxc->fyxc", coefficients, vectors[..., : w.channels])
    twin = weighted_layer(
        rng, w, weights=np.where(negated[:, None, None, None], -weights, weights), **options
    )
    zero = twin.inputs[0].zero_point + 128
    levels = [(256 >> bits, zero >> (8 - bits)) for bits in range(1, 8)]
    conv = PooledConv.of(twin.operators[0], pool, indices, negated, levels, 8, coefficients)
    return PooledLayer(twin, conv)


def random_coefficients(rng: Random, pool: Pool, terms: int) -> tuple[int, ...]:
    """Any that keep the weights in int8, for at most `terms` terms. Some reach that bound."""
    most = 127 // int(np.abs(pool.vectors).max())
    terms = min(terms, most)
    if terms == 1:
        return (1,)
    total = int(rng.choice([most, int(rng.integers(terms, most + 1))]))
    cuts = np.sort(rng.choice(np.arange(1, total), terms - 1, replace=False))
    return tuple(np.diff([0, *cuts, total]).tolist())


def pooling_layer(kind: str, w: Window, x: Tensor | None = None) -> Graph:
    x = x or activation(w[:3])
    options = window_options(w) | {"FilterHeight": w.height, "FilterWidth": w.width}
    return single(kind, [x], activation(w[3:6], x.scale, x.zero_point), **options)


def mean_layer(image: tuple[int, ...]) -> Graph:
    inputs = [activation(image), Tensor.constant("", [1, 2])]
    return single("MEAN", inputs, activation((1, 1, image[2]), 0.04), KeepDims=True)


def followed_by_pooling(
    graph: Graph, kind: str, size: int, stride: int, same: bool = True
) -> Graph:
    x = graph.outputs[0]
    w = Window.over(x.shape[1:], x.shape[3], (size, size), (stride, stride), same=same)
    pooling = pooling_layer(kind, w, x)
    return Graph(graph.inputs, graph.operators + pooling.operators, pooling.outputs)


def linear_output(kind: str, a: Tensor, b: Tensor, y: Tensor) -> Tensor:
    """`y`, on the scale that the converter would choose for an add or a subtraction."""
    zero_points = a.zero_point, b.zero_point, y.zero_point
    scale = linear_add_scale((a.scale, b.scale, y.scale), zero_points, kind == "SUB")
    return activation(y.shape[1:], scale, y.zero_point)


def followed_by_addition(rng: Random, graph: Graph, kind: str = "ADD") -> Graph:
    """With a new last input, or with the graph's own where that has the shape."""
    x, y = graph.inputs[0], graph.outputs[0]
    other = x if x.shape == y.shape else activation(y.shape[1:], 0.03, int(rng.integers(-128, 128)))
    a, b = [y, other][:: rng.choice([1, -1])]
    total = activation(y.shape[1:], rng.uniform(0.04, 0.1), rng.choice([-128, 5]))
    addition = Operator(
        kind, [a, b], linear_output(kind, a, b, total), {"FusedActivationFunction": 0}
    )
    inputs = list(dict.fromkeys([*graph.inputs, other]))
    return Graph(inputs, [*graph.operators, addition], [addition.output])


def random_window(
    rng: Random, side: int, channels: int, filters: int, plain: bool = False
) -> Window:
    """Of at most these sizes. With `plain`, it has no dilation."""
    while True:
        image = (*rng.integers(1, side + 1, 2).tolist(), int(rng.integers(1, channels + 1)))
        size, strides = (
            rng.choice(c, 2).tolist() for c in ([1, 1, 2, 3, 3, 3, 4, 5, 7], [1, 1, 1, 2, 2, 3])
        )
        dilations = [1, 1] if plain else rng.choice([1, 1, 1, 2, 3], 2).tolist()
        w = Window.over(
            image, int(rng.integers(1, filters + 1)), size, strides, dilations, rng.random() < 0.6
        )
        if min(w.out_height, w.out_width) > 0:
            return w


def _transposed_layer(rng: Random, w: Window, zero_points: tuple[int, int]) -> Graph:
    is_same, strides = rng.random() < 0.5, w[8:10]
    plain = Window.over(w[:3], w.filters, w[6:8])
    [op] = weighted_layer(rng, plain, zero_points=zero_points, short=rng.random() < 0.7).operators
    axes = zip(w[:2], strides, w[6:8], strict=True)
    sides = [n * stride + max(taps - stride, 0) * (not is_same) for n, stride, taps in axes]
    (x, kernel, bias), y = op.inputs, activation((*sides, w.filters), zero_point=zero_points[1])
    padding = tflite.Padding.SAME if is_same else tflite.Padding.VALID
    options = {"Padding": padding, "StrideH": strides[0], "StrideW": strides[1]}
    return single("TRANSPOSE_CONV", [Tensor.constant("", y.shape), kernel, x, bias], y, **options)


def recurrent_layer(
    rng: Random,
    steps: int,
    units: int,
    cell: Cell,
    features: int = 0,
    spread: float = 0,
    **options: bool,
) -> Graph:
    """With the converter's scales. Without `features`, its input is projected already."""
    b, rows = Builder(), cell.blocks * units
    x = y = float_tensor("x", (steps, features or rows))
    if features:
        kernel = rng.normal(0, features**-0.5, (rows, features))
        y = b.filters("FULLY_CONNECTED", x, kernel, rng.normal(size=rows), KeepNumDims=True)
    gain = rng.choice([0.3, 1, 3]) / np.sqrt(units)
    gain /= 1 if cell.curve == "tanh" else 4  # or the state would grow without end
    weights, bias = rng.normal(0, gain, (rows, units)), rng.normal(0, 0.3, rows)
    b.recurrence([y], cell, weights, bias, **options)
    spread = spread or rng.choice([1, 3] + [12] * (cell.curve == "tanh"))
    samples = rng.uniform(-spread, spread * rng.random(), (4, *x.sample_shape))
    return calibrated_op(b, [x], [samples])


def calibrated_op(b: Builder, inputs: list[Tensor], samples: list[np.ndarray]) -> Graph:
    """The int8 form of the builder's last op, with the converter's scales."""
    graph = b.finish(inputs, [b.operators[-1].output], ["y"])
    calibrate(graph, samples)
    [op] = (op for op in twin_of(graph).operators if op.kind == graph.operators[-1].kind)
    return Graph(op.sources, [op], [op.output])


def norm_layer(rng: Random, image: tuple[int, ...]) -> Graph:
    b, x, channels = Builder(), float_tensor("x", image), image[-1]
    groups = rng.choice([n for n in range(1, channels + 1) if not channels % n])
    is_centred = bool(rng.random() < 0.7)
    epsilon = 10 ** rng.uniform(-8, 1)
    y = b.normalization(x, epsilon, int(groups) * (rng.random() < 0.4), is_centred)
    y = b.affine(y, rng.normal(1, 0.5, channels), rng.normal(0, 0.3, channels) * is_centred)
    if rng.random() < 0.2:
        b.relu(y)
    return calibrated_op(b, [x], [rng.normal(rng.normal(), 1, (8, *image))])


def attention_layer(rng: Random, queries: int, keys: int, heads: int, depths: list[int]) -> Graph:
    shapes = (queries, heads * depths[0]), (keys, heads * depths[0]), (keys, heads * depths[1])
    b, inputs = Builder(), [float_tensor("x", shape) for shape in shapes]
    b.add("ATTENTION", inputs, Heads=heads, Scale=10 ** rng.uniform(-2, 1.5) / depths[0] ** 0.5)
    return calibrated_op(b, inputs, [rng.normal(rng.normal(), 1, (8, *shape)) for shape in shapes])


def random_cell(rng: Random) -> Cell:
    choices = BLOCKS, ("tanh", "tanh", *CURVES), GATES
    kind, curve, gate = (str(rng.choice(list(each))) for each in choices)
    return Cell(kind, curve, gate, float(kind == "lstm" and rng.choice([0, 0, 1.5])))


def plain_layer(
    rng: Random, kind: str, side: int = 12, channels: int = 24, usual: bool = False
) -> Graph:
    """A builtin op of the standalone runtime, with random shapes and quantization.

    With `usual`, its activation clamps to the whole of int8, as those of converted models do.
    """
    w = random_window(rng, side, channels, channels, plain="POOL" in kind)
    shape = w[:3]

    def tensor(shape: tuple[int, ...]) -> Tensor:
        return activation(
            shape,
            10 ** rng.uniform(-2, -0.7),
            int(rng.choice([-128, int(rng.integers(-128, 128))])),
        )

    x, y = tensor(shape), tensor(shape)
    fused = 0 if usual else int(rng.choice([0, 0, 1, 3]))

    def like_x(shape: tuple[int, ...]) -> Tensor:
        return activation(shape, x.scale, x.zero_point)

    match kind:
        case "CONV_2D" | "DEPTHWISE_CONV_2D" | "FULLY_CONNECTED":
            if kind == "DEPTHWISE_CONV_2D":
                w = w._replace(filters=w.channels * int(rng.choice([1, 1, 1, 2])))
            elif kind == "FULLY_CONNECTED":
                w = Window.over((1, 1, w.channels * w.in_width), w.filters, (1, 1))
            zero_points = x.zero_point, y.zero_point
            return weighted_layer(rng, w, kind, None, zero_points, fused, rng.random() < 0.7)
        case "MAX_POOL_2D" | "AVERAGE_POOL_2D":
            return pooling_layer(kind, w._replace(filters=w.channels), x)
        case "ADD" | "SUB" | "MUL":
            other = tensor(
                shape
                if rng.random() < 0.6
                else tuple(np.where(rng.random(3) < 0.5, shape, 1).tolist())
            )
            y = activation(shape, (x.scale + other.scale) * rng.uniform(0.3, 2), y.zero_point)
            a, b = [x, other][:: rng.choice([1, -1])]
            y = linear_output(kind, a, b, y) if kind != "MUL" and rng.random() < 0.5 else y
            return single(kind, [a, b], y, FusedActivationFunction=fused)
        case "MAGNITUDE":
            return single(kind, [x, like_x(shape)], activation(shape, x.scale, -128))
        case "MEAN" | "REDUCE_MAX":
            y = (tensor if kind == "MEAN" else like_x)((1, 1, w.channels))
            return single(kind, [x, Tensor.constant("", [1, 2])], y, KeepDims=True)
        case "CONCATENATION":
            axis, sizes = int(rng.integers(3)), list(shape)
            sizes[axis] = int(rng.integers(1, 9))
            joined = tuple(size + sizes[axis] * (i == axis) for i, size in enumerate(shape))
            return single(kind, [x, like_x(tuple(sizes))], like_x(joined), Axis=axis + 1)
        case "GATHER":
            picks = Tensor.constant("", rng.integers(w.channels, size=w.filters))
            return single(kind, [x, picks], like_x((*shape[:2], w.filters)), Axis=3)
        case "PAD":
            amounts = rng.integers(3, size=(4, 2)) * np.array([[0], [1], [1], [rng.random() < 0.2]])
            padded = like_x(tuple((amounts.sum(axis=1)[1:] + shape).tolist()))
            return single(kind, [x, Tensor.constant("", amounts)], padded)
        case "PRELU":
            slopes = rng.integers(-127, 128, np.where(rng.random(3) < 0.5, shape, 1))
            grid = {"scales": (float(np.float32(rng.uniform(0.001, 0.01))),), "zero_points": (0,)}
            return single(kind, [x, Tensor.constant("", slopes, "int8", **grid)], y)
        case "L2_NORMALIZATION":
            return single(kind, [x], activation(shape, 1 / 128, 0))
        case "RESIZE_BILINEAR" | "RESIZE_NEAREST_NEIGHBOR":
            sides = (rng.choice([1, 2, 2, 3, 4, 5, 7], 2) * shape[:2]).tolist()
            inputs = [x, Tensor.constant("", sides)]
            return single(kind, inputs, like_x((*sides, w.channels)), HalfPixelCenters=True)
        case "STRIDED_SLICE":
            begin = rng.integers(x.shape) * (rng.random(4) < 0.6)
            end = np.where(rng.random(4) < 0.6, rng.integers(begin, x.shape) + 1, x.shape)
            bounds = [Tensor.constant("", each) for each in (begin, end, [1] * 4)]
            return single(kind, [x, *bounds], like_x(tuple((end - begin)[1:].tolist())))
        case "TRANSPOSE":
            order = rng.permutation(3)
            turned = like_x(tuple(shape[axis] for axis in order))
            return single(kind, [x, Tensor.constant("", [0, *order + 1])], turned)
        case "RECURRENT":
            units, features = (int(rng.choice([n, 16])) for n in (w.channels, w.filters))
            layer = w.in_width, units, random_cell(rng), features * (rng.random() < 0.6)
            return recurrent_layer(rng, *layer, Sequences=bool(rng.integers(2)))
        case "NORMALIZATION":
            return norm_layer(rng, shape)
        case "ATTENTION":
            keys, heads = int(rng.integers(1, 4 * side)), int(rng.integers(1, 5))
            depths = [int(rng.choice([n, n, 16])) for n in (w.channels, w.filters)]
            return attention_layer(rng, w.in_width, keys, heads, depths)
        case "REVERSE":
            return single(kind, [like_x((1, *shape[1:]))], like_x((1, *shape[1:])))
        case "TRANSPOSE_CONV":
            return _transposed_layer(rng, w, (x.zero_point, y.zero_point))
        case "SOFTMAX":
            return single(kind, [x], activation(shape, 1 / 256), Beta=1.0)
        case "CURVE":
            return single(kind, [x], y, Formula="sin(x)")
        case "LEAKY_RELU":
            return single(kind, [x], y, Alpha=float(np.float32(rng.uniform(0.01, 0.5))))
    fixed = {
        "LOGISTIC": activation(shape, 1 / 256),
        "LOG_SOFTMAX": activation(shape, 1 / 16, 127),
        "TANH": activation(shape, 1 / 128, 0),
        "RELU6": like_x(shape),
    }
    return single(kind, [x], fixed.get(kind, y))
