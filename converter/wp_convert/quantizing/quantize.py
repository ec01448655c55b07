"""The trained network -> the twin: an int8 graph of builtin ops, on the ranges of training."""

import dataclasses
from typing import Any

import numpy as np
import tflite

from wp_common import WeightPoolError
from wp_convert.format.fixed_point import filter_multipliers
from wp_convert.format.graph import Graph, Operator, Tensor
from wp_convert.format.options import PooledConv
from wp_convert.format.pool import NO_POOL, Pool
from wp_convert.format.short_factors import (
    has_short_factors,
    is_faint,
    linear_add_scale,
    short_scales,
)
from wp_convert.quantizing.pruning import prune
from wp_convert.quantizing.rounding import round_balanced
from wp_convert.quantizing.twin import Twin
from wp_keras.device import DeviceNetwork
from wp_keras.ops import FIXED_RANGES, GRID_KEEPING, Filters, Network, Op, image_shape
from wp_keras.quantizers import Grid
from wp_keras.ranges import RangeKeeper
from wp_keras.tracing import Value, refusal
from wp_keras.wrapper import WeightPool

_BINARY = {"add": "ADD", "subtract": "SUB", "multiply": "MUL"}
_UNARY = {
    "clamp": "RELU",  # a ceiling is the end of its grid
    "sigmoid": "LOGISTIC",
    "tanh": "TANH",
    "hard_silu": "HARD_SWISH",
    "elu": "ELU",
}
_FUSED = {
    None: tflite.ActivationFunctionType.NONE,
    "relu": tflite.ActivationFunctionType.RELU,
    "relu6": tflite.ActivationFunctionType.RELU6,
}
_MAX_BIAS = 2**29  # leaves int32 room for the dot product
_MAX_CONCATENATED = 10  # TFLM's limit
_MAX_ROW_SPREAD = 8  # past this, one scale for all of a dense layer's rows costs too many bits


def build_twin(network: Network, keeper: RangeKeeper | None = None) -> Twin:
    """`keeper` has the ranges, where no layer is pooled."""
    wrappers = [op.filters.wrapper for op in network.ops if op.filters and op.filters.wrapper]
    for wrapper in wrappers:
        if not wrapper.clustered:
            raise WeightPoolError(
                f"Layer '{wrapper.name}' was never clustered; fit the model with "
                "callbacks=[wp.WeightPoolCallback()] before saving it."
            )
        if not np.array_equal(wrapper.pool.numpy(), wrappers[0].pool.numpy()):
            raise refusal(wrapper.name, "it has a pool of its own; pool the whole model in one go")
    device = DeviceNetwork(network, keeper or wrappers[0])
    builder = _Builder(device, next(iter(wrappers), None))
    for op in device.network.ops:
        builder.op = op
        builder.tensors[op.output] = builder.translate(op)
    twin = builder.finish()
    prune(twin)
    for layer in twin.pooled:
        _shorten_faint_factors(twin, layer)
    return twin


def _shorten_faint_factors(twin: Twin, op: Operator) -> None:
    """The least short factor would hide that such a filter has no effect, so it gets that last."""
    x, kernel, bias = op.inputs
    old = np.array(kernel.scales)
    new = np.where(
        is_faint(old, x.scale, op.output.scale),
        short_scales(old, x.scale, op.output.scale, False),
        old,
    )
    op.inputs[1:] = _Builder.constants(x, kernel.values, new, bias.values * old * x.scale)
    conv = twin.pooled[op]
    mantissas, exponents = filter_multipliers(op)
    twin.pooled[op] = dataclasses.replace(
        conv,
        bias=op.inputs[2].values,
        mantissas=np.where(conv.mantissas < 0, -mantissas, mantissas),
        exponents=exponents,
        short_factors=has_short_factors(op),
    )


def _padding(name: str) -> int:
    return getattr(tflite.Padding, name.upper())


class _Builder:
    op: Op

    def __init__(self, device: DeviceNetwork, donor: WeightPool | None) -> None:
        self.network, self.device = device.network, device
        self.pool = NO_POOL
        if donor:
            self.pool = Pool(donor.pool.numpy().astype(np.int64), donor.settings.lut_bits)
        self.tensors = {
            value: self.activation(value.name, (1, *value.shape), self.grid(value))
            for value in self.network.inputs
        }
        for value, tensor in self.tensors.items():
            tensor.edge = device.edges.get(value)
        self.twin = Twin(Graph(list(self.tensors.values()), [], [], device.task))

    def finish(self) -> Twin:
        graph = self.twin.graph
        for value, name in zip(self.network.outputs, self.network.output_names, strict=True):
            tensor, shape = self.tensors[value], (1, *value.shape)
            if tensor.shape != shape or tensor in graph.inputs + graph.outputs:
                tensor = self.reshaped(tensor, shape, force=True)
            tensor.name, tensor.edge = name, self.device.edges.get(value)
            graph.outputs.append(tensor)
        return self.twin

    def joins(self, value: Value) -> bool:
        kinds = [op.kind for op in self.network.readers(value)]
        is_free = value not in self.network.outputs and self.ceiling(value) == np.inf
        return kinds == ["concatenate"] and is_free

    def ceiling(self, value: Value) -> float:
        """One that no op has, so that the end of the grid must stand for it."""
        maker = self.network.maker(value)
        return maker.ceiling if maker else np.inf

    def grid(self, value: Value) -> Grid:
        if self.joins(value):  # spares a requantization
            return self.grid(self.network.readers(value)[0].output)
        grid = Grid.covering(*self.device.range_of(value))
        return grid._replace(scale=min(grid.scale, float(np.float32(self.ceiling(value) / 255))))

    @staticmethod
    def activation(name: str, shape: tuple[int, ...], grid: Grid) -> Tensor:
        return Tensor(name, shape, "int8", (float(np.float32(grid.scale)),), (grid.zero_point,))

    def emit(
        self,
        kind: str,
        inputs: list[Tensor],
        shape: tuple[int, ...] | None = None,
        grid: Grid | None = None,
        **options: Any,
    ) -> Tensor:
        op = self.op
        if grid is None and op.kind in GRID_KEEPING:
            grid = Grid(inputs[0].scale, inputs[0].zero_point)
        elif grid is None and op.kind in FIXED_RANGES:
            grid = Grid.covering(*FIXED_RANGES[op.kind])
        shape = shape or (1, *image_shape(op.output.shape))
        output = self.activation(op.layer, shape, grid or self.grid(op.output))
        self.twin.graph.operators.append(Operator(kind, inputs, output, options))
        return output

    def reshaped(
        self, tensor: Tensor, shape: tuple[int, ...], force: bool = False, factor: float = 1.0
    ) -> Tensor:
        """Tensors keep the shape that they were made in until a reader needs another."""
        if tensor.shape == shape and not force:
            return tensor
        grid = Grid(tensor.scale * factor, tensor.zero_point)
        output = self.emit("RESHAPE", [tensor, Tensor.constant("", shape)], shape, grid)
        output.name = ""
        return output

    def image(self, value: Value) -> Tensor:
        return self.reshaped(self.tensors[value], (1, *image_shape(value.shape)))

    def translate(self, op: Op) -> Tensor:
        value, options = op.inputs[0], op.options
        x = self.tensors[value]
        if op.filters:
            return self.weighted(op, op.filters)
        if op.kind in _UNARY:
            return self.emit(_UNARY[op.kind], [x], x.shape, self.clamped_grid(op))
        if op.kind in _BINARY:
            return self.binary(op)
        match op.kind:
            case "reshape":
                return x
            case "rescale":  # the same bytes, read on another scale
                return self.reshaped(x, x.shape, force=True, factor=options["factor"])
            case "leaky_relu":
                return self.emit("LEAKY_RELU", [x], x.shape, Alpha=options["negative_slope"])
            case "prelu":
                return self.prelu(self.image(value), options["slopes"])
            case "unit_length":
                x = self.reshaped(x, (1, *value.shape))
                return self.emit("L2_NORMALIZATION", [x], x.shape)
            case "softmax":
                x = self.reshaped(x, (1, *value.shape))
                return self.emit("SOFTMAX", [x], x.shape, Beta=1.0)
            case "concatenate":
                return self.concatenation(op)
            case "mean":
                return self.mean(x, image_shape(value.shape))
        return self.spatial(op, self.image(value))

    def binary(self, op: Op) -> Tensor:
        a, b = (self.image(each) for each in op.inputs)
        grid = self.grid(op.output)
        # A concatenation shares its grid, and a ReLU must keep any ceiling past the last code.
        if op.kind != "multiply" and not self.joins(op.output) and op.bounds[1] == np.inf:
            zero_points = a.zero_point, b.zero_point, grid.zero_point
            scale = linear_add_scale((a.scale, b.scale, grid.scale), zero_points, op.kind != "add")
            grid = grid._replace(scale=scale)
        options = {"FusedActivationFunction": _FUSED[op.clamp]}
        return self.emit(_BINARY[op.kind], [a, b], None, grid, **options)

    def prelu(self, x: Tensor, slopes: np.ndarray) -> Tensor:
        scale = float(np.float32(np.abs(slopes).max() / 127)) or 1.0
        grid: dict[str, Any] = {"scales": (scale,), "zero_points": (0,)}
        return self.emit(
            "PRELU", [x, Tensor.constant("", np.round(slopes / scale), "int8", **grid)]
        )

    def clamped_grid(self, op: Op) -> Grid | None:
        if op.clamp != "relu6":
            return None
        return Grid(min(self.grid(op.output).scale, 6 / 255), -128)

    def spatial(self, op: Op, x: Tensor) -> Tensor:
        options = op.options

        def ints(values: Any) -> Tensor:
            return Tensor.constant("", values)

        match op.kind:
            case "max_pool" | "average_pool":
                return self.emit(
                    f"{op.kind.upper()}_2D",
                    [x],
                    Padding=_padding(options["padding"]),
                    StrideH=options["strides"][0],
                    StrideW=options["strides"][1],
                    FilterHeight=options["pool_size"][0],
                    FilterWidth=options["pool_size"][1],
                )
            case "max":
                return self.emit("REDUCE_MAX", [x, ints([1, 2])], KeepDims=True)
            case "pad":
                return self.emit("PAD", [x, ints([(0, 0), *options["amounts"], (0, 0)])])
            case "crop":
                before, after = np.array([(0, 0), *options["amounts"], (0, 0)]).T
                bounds = [ints(before), ints(x.shape - after), ints([1] * 4)]
                return self.emit("STRIDED_SLICE", [x, *bounds])
            case "upsample" | "interpolate":
                size = ints(image_shape(op.output.shape)[:2])
                kind = "RESIZE_NEAREST_NEIGHBOR" if op.kind == "upsample" else "RESIZE_BILINEAR"
                return self.emit(kind, [x, size], HalfPixelCenters=True)
        return self.emit("TRANSPOSE", [x, ints(options["order"])])

    def concatenation(self, op: Op) -> Tensor:
        grid, axis = self.grid(op.output), 4 + op.options["axis"]
        parts = [
            x if (x.scale, x.zero_point) == grid else self.emit("QUANTIZE", [x], x.shape)
            for x in map(self.image, op.inputs)
        ]
        while len(parts) > 1:
            joined, parts = parts[:_MAX_CONCATENATED], parts[_MAX_CONCATENATED:]
            shape = list(joined[0].shape)
            shape[axis] = sum(part.shape[axis] for part in joined)
            parts.insert(0, self.emit("CONCATENATION", joined, tuple(shape), Axis=axis))
        return parts[0]

    def mean(self, x: Tensor, shape: tuple[int, ...]) -> Tensor:
        """A filter of ones down each channel, because MEAN rounds differently in older TFLMs."""
        pixels, channels = shape[0] * shape[1], shape[2]
        ones = Filters(np.ones((1, pixels, 1, 1)), np.full(1, 1 / pixels), np.zeros(1))
        x = self.reshaped(x, (1, pixels, channels, 1))
        inputs = [x, *self.constants(x, ones.weights, ones.scales, ones.bias)]
        return self.emit("CONV_2D", inputs, (1, 1, channels, 1), **self.geometry(ones))

    def weighted(self, op: Op, filters: Filters) -> Tensor:
        if filters.wrapper:
            weights = filters.weights * np.where(filters.scales < 0, -1, 1)[:, None, None, None]
            scales = np.abs(filters.scales)
            if np.abs(weights).max() > 127:
                raise refusal(op.layer, "its terms add up past int8; pool the float model again")
        else:
            scales = np.abs(filters.real).max(axis=(1, 2, 3)) / 127
        # Older TFLMs have just one scale for a dense layer; a 1x1 convolution has one a row.
        is_dense = (
            op.kind == "dense"
            and not filters.wrapper
            and len(op.output.shape) == 1
            and scales.max() <= _MAX_ROW_SPREAD * scales.min()
        )
        x = self.tensors[op.inputs[0]] if is_dense else self.image(op.inputs[0])
        # A filter of next to nothing takes a coarser scale, or its bias would overflow.
        least = np.maximum(np.abs(filters.bias) / _MAX_BIAS, self.grid(op.output).scale * 2**-30)
        scales = np.maximum(scales, least / x.scale)
        scales = scales.max(keepdims=True) if is_dense else scales
        grids = x.scale, self.grid(op.output).scale
        short = short_scales(scales, *grids, round_up=not filters.wrapper, dense=is_dense)
        scales = np.where(is_faint(scales, *grids) & bool(filters.wrapper), scales, short)
        if not filters.wrapper:
            weights = round_balanced(filters.real / scales[:, None, None, None])
        kernel, bias = self.constants(x, weights, scales, filters.bias)
        options = {"FusedActivationFunction": _FUSED[op.clamp]}
        if is_dense:
            kernel = dataclasses.replace(kernel, shape=(len(weights), x.size))
            kernel.data = kernel.values.reshape(kernel.shape)
            output = self.emit("FULLY_CONNECTED", [x, kernel, bias], (1, len(weights)), **options)
        elif op.kind == "depthwise":
            kernel.data = np.ascontiguousarray(kernel.values.transpose(3, 1, 2, 0))
            kernel.shape, kernel.channel_axis = kernel.data.shape, 3
            options |= self.geometry(filters) | {"DepthMultiplier": len(weights) // x.shape[3]}
            output = self.emit("DEPTHWISE_CONV_2D", [x, kernel, bias], **options)
        elif op.kind == "transpose_conv":
            shape = Tensor.constant("", (1, *op.output.shape))
            options = {k: v for k, v in self.geometry(filters).items() if "Dilation" not in k}
            output = self.emit("TRANSPOSE_CONV", [shape, kernel, x, bias], **options)
        else:
            output = self.emit("CONV_2D", [x, kernel, bias], **options, **self.geometry(filters))
        made = self.twin.graph.operators[-1]
        self.twin.layers[made] = op.layer
        if filters.wrapper:
            self.twin.pooled[made] = self.pooled(made, filters, filters.wrapper)
        else:
            narrow = f"{x.shape[-1]} input channels" if x.shape[-1] < self.pool.group_size else ""
            self.twin.why_plain[made] = filters.why_plain or narrow or "not wrapped"
        return output

    @staticmethod
    def constants(x: Tensor, weights: Any, scales: np.ndarray, bias: np.ndarray) -> list[Tensor]:
        scales = scales.astype(np.float32).astype(float)
        products, zeros = scales * x.scale, (0,) * len(scales)
        return [
            Tensor.constant("", weights, "int8", scales=tuple(scales), zero_points=zeros),
            Tensor.constant(
                "", np.round(bias / products), scales=tuple(products), zero_points=zeros
            ),
        ]

    @staticmethod
    def geometry(filters: Filters) -> dict[str, Any]:
        return {
            "Padding": _padding(filters.padding),
            "StrideH": filters.strides[0],
            "StrideW": filters.strides[1],
            "DilationHFactor": filters.dilations[0],
            "DilationWFactor": filters.dilations[1],
        }

    def pooled(self, op: Operator, filters: Filters, wrapper: WeightPool) -> PooledConv:
        # The layer's levels were found on its own input grid. That differs from this tensor's if
        # the layer is called twice, or if the tensor shares the grid of a concatenation.
        ratio = float(wrapper.input_scale.numpy()) / op.inputs[0].scale
        levels = [
            (int(np.clip(round(step * ratio), 1, 255)), int(zero))
            for step, zero in wrapper.levels.numpy()[:7].tolist()
        ]
        indices, negated = wrapper.indices.numpy(), filters.scales < 0
        bits, coefficients = wrapper.activation_bits, wrapper.coefficients
        return PooledConv.of(op, self.pool, indices, negated, levels, bits, coefficients)
