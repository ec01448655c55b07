"""Operators with weights: convolutions of all kinds, dense layers, and a scale for each channel."""

import dataclasses

import numpy as np

from wp_graph.bounds import ANY, Bounds
from wp_graph.fixed_point import OutputRange, apply_multiplier, filter_multipliers
from wp_graph.graph import WP_CONV, Operator, Shape, Tensor, image_shape, refusal
from wp_graph.operators.arithmetic import emit_sum
from wp_graph.operators.definition import (
    ChannelUse,
    Function,
    Int8Builder,
    OpDefinition,
    as_images,
    defines,
    looked_up,
)
from wp_graph.operators.sums import by_channel, convolved, exact_type, requantizer, spread
from wp_graph.quantization import Levels, Quantization
from wp_graph.weights import int8_constants, int8_scales, round_balanced
from wp_graph.window import SAME, Window, window_options
from wp_graph.wp_conv.conv import PooledConv
from wp_graph.wp_conv.graphs import conv_of

_MAX_PADDED_VALUES = 1 << 26
_MANY_OFFSETS = 256  # fewer would not pay for the add's code
_MAX_ROW_SPREAD = 8  # past this, one scale for all of a dense layer's rows costs too many bits


def is_padded(op: Operator) -> bool:
    w = Window.of(op)
    return w.taps_inside() < w.pixels * w.taps


def windowed_shape(op: Operator, filters: int) -> Shape:
    """Also of a pooling. A sequence gives a sequence."""
    w = Window.of(op)
    if min(w[:5] + w[6:12]) < 1 or w.down.reach * w.across.reach * w.channels > _MAX_PADDED_VALUES:
        raise ValueError("its window does not suit its input")
    return (1, w.out_height, w.out_width, filters)[-len(op.source.shape) :]


class Filters(OpDefinition):
    """Its inputs are the image, the weights and the bias."""

    layout = "image"
    takes_relu = True
    products = staticmethod(convolved)

    def shape(self, op: Operator) -> Shape:
        return windowed_shape(op, len(op.filter_bank()))

    def in_float(self, op: Operator) -> Function:
        bank = (op.filter_bank() * op.filter_scales()[:, None, None, None]).astype(np.float32)
        w, bias, held = self.window(op), op.bias().astype(np.float32), op.pooling

        def function(x: np.ndarray) -> np.ndarray:
            if held and held.input_scale:
                levels = Levels(*held.levels[held.activation_bits - 1])
                x = levels.rounded(x, held.input_scale, held.activation_bits)
            y = self.products(x.reshape(len(x), *self.image(op)), 0, bank, w)
            y += bias
            return y

        return function

    def in_integers(self, op: Operator) -> Function:
        if op.pooling:
            return _pooled_function(conv_of(op))
        w, zero, bank = self.window(op), op.source.zero_point, op.filter_bank()
        bank = np.ascontiguousarray(bank, exact_type(bank, -128 - zero, 127 - zero))
        finish = requantizer(bank, op.bias(), *filter_multipliers(op), OutputRange.of(op))
        return lambda x: finish(self.products(x.reshape(len(x), *self.image(op)), zero, bank, w))

    def window(self, op: Operator) -> Window:
        return Window.of(op)

    def image(self, op: Operator) -> Shape:
        return image_shape(op.source.shape)

    def bounds(self, op: Operator, inputs: list[Bounds]) -> Bounds:
        """Requantizing never decreases, so the ends of the sums give the ends of the outputs."""
        zero, bank = op.source.zero_point, op.filter_bank()
        given = inputs[0].including(zero) if is_padded(op) else inputs[0]
        low, high = (end.reshape(-1, bank.shape[3]) - zero for end in given.over(self.image(op)[2]))
        up, down = (
            part.sum(axis=(1, 2), dtype=np.int64).reshape(len(low), -1, bank.shape[3])
            for part in (np.maximum(bank, 0), np.minimum(bank, 0))
        )
        ends = [up @ a[..., None] + down @ b[..., None] for a, b in ((low, high), (high, low))]
        totals, (mantissas, exponents) = (
            np.reshape(ends, (2, -1)) + op.bias(),
            filter_multipliers(op),
        )
        if np.abs(totals * 2.0 ** np.maximum(exponents, 0)).max() >= 2**31:
            return ANY
        return Bounds.of(OutputRange.of(op).place(apply_multiplier(totals, mantissas, exponents)))

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        x = quantizer.operand(op.source, "image")
        weights, bias = _quantized_filters(op, x, quantizer.grid(op.output).scale)
        return self.emit(op, quantizer, x, weights, bias)

    def emit(self, op: Operator, quantizer: Int8Builder, *inputs: Tensor) -> Tensor:
        options = quantizer.fused() | window_options(False, (1, 1), (1, 1))
        options |= {key: value for key, value in op.options.items() if key in options}
        return quantizer.emit("CONV_2D", list(inputs), **options)


@defines("CONV_2D")
class Convolution(Filters):
    options_table, version = "Conv2DOptions", 3

    def shape(self, op: Operator) -> Shape:
        filters, *_, depth = op.filter_bank().shape
        if op.source.shape[-1] % depth or filters % (op.source.shape[-1] // depth):
            raise ValueError("its filters do not suit its input")
        return super().shape(op)

    def channels(self, op: Operator) -> ChannelUse:
        return "mixed" if op.inputs[1].shape[3] == op.source.shape[-1] else ""


@defines("DEPTHWISE_CONV_2D")
class Depthwise(Filters):
    options_table, version = "DepthwiseConv2DOptions", 3
    products = staticmethod(by_channel)

    def shape(self, op: Operator) -> Shape:
        if op.inputs[1].shape[0] != 1 or op.inputs[1].shape[3] % op.source.shape[-1]:
            raise ValueError("its filters do not suit its input")
        return super().shape(op)

    def channels(self, op: Operator) -> ChannelUse:
        return "kept" if op.source.shape[-1] == op.output.shape[-1] else ""

    def emit(self, op: Operator, quantizer: Int8Builder, *inputs: Tensor) -> Tensor:
        x, weights, _ = inputs
        weights.data = np.ascontiguousarray(weights.values.transpose(3, 1, 2, 0))
        weights.shape, weights.channel_axis = weights.data.shape, 3
        options = quantizer.fused() | window_options(False, (1, 1), (1, 1)) | op.options
        options["DepthMultiplier"] = weights.shape[3] // x.shape[3]
        return quantizer.emit("DEPTHWISE_CONV_2D", list(inputs), **options)


@defines("AFFINE")
class Affine(Depthwise):
    """A scale and an offset for each channel, such as batch norm: filters of a single 1."""

    def shape(self, op: Operator) -> Shape:
        return op.source.shape

    def in_float(self, op: Operator) -> Function:
        scales, bias = op.filter_scales(), op.bias()  # in float32 a large offset would swamp x
        return lambda x: (x * scales + bias).astype(np.float32)

    def formula_of(self, op: Operator, *sources: str) -> str:
        scales, bias = op.filter_scales(), op.bias()
        is_uniform = not (np.ptp(scales) or np.ptp(bias))
        return f"({sources[0]}) * {scales[0]} + {bias[0]}" if is_uniform else ""

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        """An offset for each value, such as a positional constant, takes a ninth of the flash as
        an operand of an add. Its grid must be no coarser than the result's."""
        offsets = op.bias().reshape(1, 1, 1, -1)
        grid = Quantization.covering(offsets.min(), offsets.max())
        is_for_each_value = offsets.size == op.output.size >= _MANY_OFFSETS
        is_fine = grid.scale <= quantizer.grid(op.output).scale
        if not (is_for_each_value and is_fine and (op.filter_scales() == 1).all()):
            return super().quantize(op, quantizer)
        constant = Tensor("", offsets.shape, "int8", (grid.scale,), (grid.zero_point,))
        constant.data = constant.codes(offsets)
        return emit_sum("ADD", op, quantizer, quantizer.operand(op.source), constant)


@defines("FULLY_CONNECTED")
class Dense(Convolution):
    options_table, version = "FullyConnectedOptions", 4

    def shape(self, op: Operator) -> Shape:
        (units, depth), x = op.inputs[1].shape, op.source
        if x.size % depth or op.options.get("WeightsFormat"):
            raise ValueError("its weights do not suit its input")
        return (*x.shape[:-1], units) if op.options.get("KeepNumDims") else (x.size // depth, units)

    def image(self, op: Operator) -> Shape:
        return 1, op.source.size // op.inputs[1].shape[1], op.inputs[1].shape[1]

    def window(self, op: Operator) -> Window:
        return Window.over(self.image(op), op.inputs[1].shape[0], (1, 1))

    def channels(self, op: Operator) -> ChannelUse:
        return "mixed"

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        # Older TFLMs have just one scale for a dense layer; a 1x1 convolution has one a row.
        sizes = np.abs(op.filter_rows() * op.filter_scales()[:, None]).max(axis=1) / 127
        if op.pooling or len(op.output.shape) > 2 or sizes.max() > _MAX_ROW_SPREAD * sizes.min():
            return super().quantize(op, quantizer)
        x = quantizer.operand(op.source, "any")
        weights, bias = _quantized_filters(op, x, quantizer.grid(op.output).scale, one_scale=True)
        weights.shape, weights.data = op.inputs[1].shape, weights.values.reshape(len(sizes), -1)
        return quantizer.emit(self.name, [x, weights, bias], **quantizer.fused())


@defines("TRANSPOSE_CONV")
class TransposedConvolution(Filters):
    """Its inputs are the output's shape, the weights, the image and the bias."""

    options_table, version = "TransposeConvOptions", 3
    takes_relu = False
    products = staticmethod(spread)

    def shape(self, op: Operator) -> Shape:
        shape, (filters, *_, depth) = tuple(op.inputs[0].values.tolist()), op.inputs[1].shape
        w = Window.of(dataclasses.replace(op, output=Tensor("", shape)))
        if min(w[:12]) < 1 or (*w[3:5], depth, filters) != (*self.image(op), shape[-1]):
            raise ValueError("its shapes disagree")
        return shape

    def bounds(self, op: Operator, inputs: list[Bounds]) -> Bounds:
        return ANY

    def emit(self, op: Operator, quantizer: Int8Builder, *inputs: Tensor) -> Tensor:
        x, weights, bias = inputs
        shape = Tensor.constant("", (1, *image_shape(op.output.shape)))
        return quantizer.emit(self.name, [shape, weights, x, bias], **op.options)


def transposed_shape(x: Tensor, bank: Shape, options: dict[str, int]) -> Shape:
    """What a transposed convolution with no output padding gives."""
    strides, is_valid = (options["StrideH"], options["StrideW"]), options["Padding"] != SAME
    axes = zip(image_shape(x.shape)[:2], strides, bank[1:3], strict=True)
    sides = [n * stride + max(taps - stride, 0) * is_valid for n, stride, taps in axes]
    return (1, *sides, bank[0])[-len(x.shape) :]


@defines(WP_CONV)
class PooledConvolution(OpDefinition):
    """A pooled convolution as a file has it, with all but the LUT in its custom options."""

    def shape(self, op: Operator) -> Shape:
        return op.output.shape  # which decoding its options checks

    def in_integers(self, op: Operator) -> Function:
        return _pooled_function(conv_of(op))


def _pooled_function(conv: PooledConv) -> Function:
    bits, zero = conv.activation_bits, conv.input_zero_point
    table = Levels(*conv.levels[bits - 1]).of_steps(np.arange(-128, 128) - zero, bits)
    bank = conv.weights() * np.where(conv.mantissas < 0, -1, 1)[:, None, None, None]
    bank = bank.astype(exact_type(bank, table.min(), table.max()))
    factors = np.abs(conv.mantissas.astype(np.int64)), conv.exponents
    finish = requantizer(bank, conv.bias, *factors, conv.output_range)

    def function(x: np.ndarray) -> np.ndarray:
        given = (as_images(x), zero) if bits == 8 else (looked_up(table, as_images(x)), 0)
        return finish(convolved(*given, bank, conv.window))

    return function


def _quantized_filters(
    op: Operator, x: Tensor, output_scale: float, one_scale: bool = False
) -> list[Tensor]:
    """The weights, as a bank of filters, and the bias."""
    bank, own, bias = op.filter_bank(), op.filter_scales()[:, None, None, None], op.bias()
    if op.pooling:
        if np.abs(bank).max() > 127:
            raise refusal(op.layer, "its terms add up past int8; pool the float model again")
        scales = int8_scales(np.abs(own).ravel(), bias, x.scale, output_scale, is_pooled=True)
        return int8_constants(x, bank * np.where(own < 0, -1, 1), scales, bias)
    wanted = np.abs(real := bank * own).max(axis=(1, 2, 3)) / 127
    scales = int8_scales(wanted, bias, x.scale, output_scale, one_scale=one_scale)
    return int8_constants(x, round_balanced(real / scales[:, None, None, None]), scales, bias)
