"""Rewrites Keras layers as device ops, and refuses by name those that have none."""

import dataclasses
import math
from collections import Counter
from typing import Any

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_keras.ops import AFFINE, Filters, Network, Op, image_shape
from wp_keras.ranges import MAX_TENSORS, RangeKeeper
from wp_keras.tracing import Call, Trace, Value, refusal
from wp_keras.wrapper import WeightPool

_TRAINING_ONLY = ("Dropout", "SpatialDropout", "Gaussian", "AlphaDropout", "Random", "Activity")
_SEE_DOCS = "replace it with one from docs/supported.md"
MAX_DEPTH = 32_768  # of a pooled filter, so that its sum and its bias fit an int32
MAX_VALUES, MAX_SIDE = 1 << 24, 65_535  # of a tensor; WP_CONV's options hold no more
_SHAPELESS = (keras.layers.Reshape, keras.layers.Flatten, keras.layers.Identity, RangeKeeper)
_MERGES = {"Add": "add", "Subtract": "subtract", "Multiply": "multiply", "Average": "add"}


def lower(traced: Trace) -> Network:
    lowering = _Lowering(traced)
    for call in traced.calls:
        lowering.visit(call)
    if (count := len(lowering.ops) + len(traced.inputs)) > MAX_TENSORS:
        raise WeightPoolError(
            f"The model has {count} tensors, past the limit of {MAX_TENSORS}; use fewer layers."
        )
    outputs = [lowering.values[value] for value in traced.outputs]
    return Network(traced.inputs, lowering.ops, outputs, traced.output_names)


def _pair(value: Any, fill: Any = 1) -> Any:
    """A 1-D layer's setting as a 2-D one: a sequence is an image of one row."""
    return (fill,) * (2 - len(value)) + tuple(value)


class _Lowering:
    def __init__(self, traced: Trace) -> None:
        self.ops: list[Op] = []
        self.values = {value: value for value in traced.inputs}
        self.call_reads = Counter(value for call in traced.calls for value in call.inputs)
        self.call_reads.update(traced.outputs)
        self.reads = Counter({value: self.call_reads[value] for value in traced.inputs})
        self.makers: dict[Value, Op] = {}

    def visit(self, call: Call) -> None:
        self.call, self.steps, self.has_folded = call, 0, False
        layer = call.layer.layer if isinstance(call.layer, WeightPool) else call.layer
        most = 4 if isinstance(layer, _SHAPELESS) else 3  # TimeDistributed hands on four
        if (
            None in call.output.shape
            or max(len(call.output.shape), *(len(x.shape) for x in call.inputs)) > most
        ):
            raise self.refuse(f"its shape {call.output.shape} is not fixed, or it is past 3-D")
        for shape in (value.shape for value in (*call.inputs, call.output)):
            if math.prod(shape) > MAX_VALUES or (len(shape) > 1 and max(shape) > MAX_SIDE):
                limits = f"{MAX_VALUES:,} values, or {MAX_SIDE:,} along an axis"
                raise self.refuse(f"its tensor of {shape} is past {limits}", "make it smaller")
        if getattr(layer, "data_format", None) == "channels_first":
            raise self.refuse("it is channels_first", "use channels_last")
        if not all(np.isfinite(weight.numpy()).all() for weight in layer.weights):
            raise self.refuse("its weights hold NaN or infinity", "train it at a lower rate")
        inputs = [self.values[value] for value in call.inputs]
        result = self.values[call.output] = self.lower_layer(layer, inputs)
        if self.steps or self.has_folded:
            self.makers[result].stands_for = call.output
        # A layer that lowers to nothing hands its readers on to its input.
        self.reads[result] += self.call_reads[call.output] - (result in inputs)

    def refuse(self, cause: str, remedy: str = _SEE_DOCS) -> WeightPoolError:
        return refusal(self.call.name, f"{cause}; {remedy}")

    def emit(
        self, kind: str, *inputs: Value, shape: tuple[int, ...] | None = None, **options: Any
    ) -> Value:
        self.steps += 1
        name = self.call.output.name + (f"/{kind}{self.steps}" if self.steps > 1 else "")
        output = Value(name, shape or self.call.output.shape)
        filters = options.pop("filters", None)
        self.ops.append(Op(kind, self.call.name, list(inputs), output, options, filters))
        self.makers[output] = self.ops[-1]
        return output

    def private_maker(self, value: Value) -> Op | None:
        """The op that makes `value`, if nothing else reads it and so the op may be changed."""
        op = self.makers.get(value)
        return op if op and self.reads[value] <= 1 and op.clamp is None else None

    def lower_layer(self, layer: Any, inputs: list[Value]) -> Value:
        kind, x = type(layer).__name__, inputs[0]
        family = kind.replace("1D", "").replace("2D", "")
        if kind.startswith(_TRAINING_ONLY) and x.shape == self.call.output.shape:
            return x
        match family:
            case "Identity" | "RangeKeeper":
                return x
            case "Conv" | "DepthwiseConv" | "SeparableConv" | "Dense" | "ConvTranspose":
                return self.activation(self.weighted(layer, family, x), layer.activation)
            case "BatchNormalization" | "Normalization" | "Rescaling":
                return self.affine(x, *self.affine_terms(layer, x))
            case "Activation":
                return self.activation(x, layer.activation)
            case "ReLU":
                return self.relu(x, layer)
            case "LeakyReLU":
                return self.emit("leaky_relu", x, negative_slope=float(layer.negative_slope))
            case "PReLU":
                slopes = layer.alpha.numpy()
                return self.emit("prelu", x, slopes=slopes.reshape(image_shape(slopes.shape)))
            case "UnitNormalization" if np.ravel(layer.axis).tolist() in ([-1], [len(x.shape)]):
                return self.emit("unit_length", x)
            case "ELU" if layer.alpha == 1:
                return self.emit("elu", x)
            case "Softmax" if layer.axis in (-1, len(x.shape)):
                return self.emit("softmax", x)
            case "Add" | "Subtract" | "Multiply" | "Average":
                return self.merge(kind, inputs)
            case "Concatenate":
                axis = layer.axis % (len(x.shape) + 1) - len(x.shape) - 1
                return self.emit("concatenate", *inputs, axis=axis)
            case "Flatten" | "Reshape":
                return self.emit("reshape", x)
            case "ZeroPadding" | "Cropping":
                amounts = layer.padding if family == "ZeroPadding" else layer.cropping
                amounts = amounts if kind.endswith("2D") else ((0, 0), amounts)
                return self.emit("pad" if family == "ZeroPadding" else "crop", x, amounts=amounts)
            case "MaxPooling" | "AveragePooling":
                return self.pooling(layer, family == "MaxPooling", x)
            case "GlobalAveragePooling" | "GlobalMaxPooling":
                return self.emit("max" if "Max" in kind else "mean", x)
            case "UpSampling" if getattr(layer, "interpolation", "nearest") == "nearest":
                return self.emit("upsample", x, size=_pair(np.atleast_1d(layer.size).tolist()))
            case "UpSampling" if layer.interpolation == "bilinear":
                return self.emit("interpolate", x)
            case "Permute":
                lead = 3 - len(x.shape)
                return self.emit(
                    "permute", x, order=[*range(lead + 1), *(lead + d for d in layer.dims)]
                )
        raise self.refuse(f"this {kind} has no int8 op on the device")

    def weighted(self, layer: Any, family: str, x: Value) -> Value:
        if family == "Dense":
            geometry: dict[str, Any] = {}
        else:
            geometry = {"strides": _pair(layer.strides), "dilations": _pair(layer.dilation_rate)}
            x, geometry["padding"] = self.padded(layer, x, geometry)
        bias = layer.bias.numpy() if layer.use_bias else 0.0
        # On one channel a depthwise layer is a plain one, whose kernels are several times faster.
        depthwise = "conv" if x.shape[-1] == 1 else "depthwise"
        if family == "SeparableConv":
            bank = _bank(layer.depthwise_kernel.numpy(), 0.0, "depthwise", **geometry)
            shape = (*self.call.output.shape[:-1], len(bank.bias))
            x = self.emit(depthwise, x, shape=shape, filters=bank)
            return self.emit("conv", x, filters=_bank(layer.pointwise_kernel.numpy(), bias, "conv"))
        kinds = {"DepthwiseConv": "depthwise", "ConvTranspose": "transpose_conv"}
        kind = kinds.get(family, family.lower())
        if kind == "transpose_conv" and (max(layer.dilation_rate) > 1 or layer.output_padding):
            raise self.refuse("TFLM's transposed convolution has no dilation or output padding")
        bank = _bank(layer.kernel.numpy(), bias, kind, **geometry)
        if isinstance(self.call.layer, WeightPool):
            if (
                bank.weights[0].size > MAX_DEPTH
                or math.prod(self.call.layer.indices.shape) > MAX_VALUES
            ):
                raise self.refuse("it has too many weights to pool", "make it smaller")
            bank = _pooled(bank, self.call.layer)
        elif kind == "conv" and layer.groups > 1:
            bank.why_plain = "grouped"
        return self.emit(depthwise if kind == "depthwise" else kind, x, filters=bank)

    def padded(self, layer: Any, x: Value, geometry: dict[str, Any]) -> tuple[Value, str]:
        """Spell out causal padding, and absorb a ZeroPadding layer that amounts to 'same'."""
        sizes = zip(_pair(layer.kernel_size), geometry["dilations"], strict=True)
        reach = [(size - 1) * dilation for size, dilation in sizes]
        if layer.padding == "causal":
            shape = (x.shape[0] + reach[1], x.shape[1])
            return self.emit("pad", x, shape=shape, amounts=((0, 0), (reach[1], 0))), "valid"
        pad = self.private_maker(x)
        transposed = isinstance(layer, keras.layers.Conv1DTranspose | keras.layers.Conv2DTranspose)
        if layer.padding == "valid" and pad and pad.kind == "pad" and not transposed:
            source = pad.inputs[0]
            axes = zip(image_shape(source.shape)[:2], geometry["strides"], reach, strict=True)
            totals = [max(span - (size - 1) % stride, 0) for size, stride, span in axes]
            if [(t // 2, t - t // 2) for t in totals] == list(map(tuple, pad.options["amounts"])):
                self.ops.remove(pad)
                return source, "same"
        return x, layer.padding

    def affine_terms(self, layer: Any, x: Value) -> tuple[np.ndarray, np.ndarray]:
        if isinstance(layer, keras.layers.Rescaling):
            scale, offset = np.asarray(layer.scale, float), np.asarray(layer.offset, float)
        elif isinstance(layer, keras.layers.Normalization):
            deviation = np.maximum(np.sqrt(np.asarray(layer.variance, float)), 1e-7)
            mean = np.asarray(layer.mean, float)
            scale, offset = (
                (deviation, mean) if layer.invert else (1 / deviation, -mean / deviation)
            )
        else:
            if layer.axis not in (-1, len(x.shape)):
                raise self.refuse("it does not normalize the last axis", "use axis=-1")
            scale = 1 / np.sqrt(layer.moving_variance.numpy().astype(float) + layer.epsilon)
            scale *= layer.gamma.numpy() if layer.scale else 1
            offset = (layer.beta.numpy() if layer.center else 0) - layer.moving_mean.numpy() * scale
        if any(term.ndim and term.size != term.shape[-1] for term in (scale, offset)):
            raise self.refuse("it varies along more than the last axis", "use axis=-1")
        return scale.reshape(-1), offset.reshape(-1)

    def affine(self, x: Value, scale: Any, offset: Any) -> Value:
        op = self.private_maker(x)
        if op and op.filters:
            op.filters.scales = op.filters.scales * scale
            op.filters.bias = op.filters.bias * scale + offset
            op.stands_for, self.has_folded = None, True
            return x
        if np.size(scale) == 1 and np.all(scale > 0) and not np.any(offset):
            return self.emit("rescale", x, factor=float(np.ravel(scale)[0]))
        ones = np.ones(x.shape[-1])
        bank = Filters(ones.reshape(-1, 1, 1, 1), ones * scale, ones * offset)
        bank.why_plain = AFFINE
        return self.emit("depthwise", x, filters=bank)

    def clamp(self, x: Value, name: str) -> Value:
        op = self.private_maker(x)
        fusable = ("conv", "dense", "depthwise", "add", "subtract", "multiply")
        if not op or op.kind not in fusable:
            x = self.emit("clamp", x)
        self.makers[x].clamp, self.makers[x].stands_for, self.has_folded = name, None, True
        return x

    def relu(self, x: Value, layer: Any) -> Value:
        if layer.threshold == 0 and layer.negative_slope == 0 and layer.max_value != 0:
            x = self.clamp(x, "relu6" if layer.max_value == 6 else "relu")
            if layer.max_value not in (None, 6):
                self.makers[x].ceiling = float(layer.max_value)
            return x
        if layer.threshold == 0 and layer.max_value is None:
            return self.emit("leaky_relu", x, negative_slope=float(layer.negative_slope))
        raise self.refuse("a ReLU may have a ceiling or a slope, but not both, and no threshold")

    def activation(self, x: Value, function: Any) -> Value:
        name = getattr(function, "__name__", type(function).__name__)
        if not getattr(function, "__module__", "").startswith("keras."):
            raise self.refuse(f"its activation {name} is custom code")
        if isinstance(function, keras.layers.Layer):
            return self.lower_layer(function, [x])
        match name:
            case "linear":
                return x
            case "relu" | "relu6":
                return self.clamp(x, name)
            case "sigmoid" | "tanh" | "softmax" | "hard_silu" | "elu":
                return self.emit(name, x)
            case "leaky_relu":
                return self.emit(name, x, negative_slope=0.2)
            case "silu":
                return self.emit("multiply", x, self.emit("sigmoid", x))
            case "hard_sigmoid":
                return self.affine(self.clamp(self.affine(x, 1.0, 3.0), "relu6"), 1 / 6, 0.0)
        raise self.refuse(f"its activation {name} has no int8 op on the device")

    def merge(self, kind: str, inputs: list[Value]) -> Value:
        result = inputs[0]
        for other in inputs[1:]:
            shape = np.broadcast_shapes(result.shape, other.shape)
            result = self.emit(_MERGES[kind], result, other, shape=shape)
        return self.affine(result, 1 / len(inputs), 0.0) if kind == "Average" else result

    def pooling(self, layer: Any, is_max: bool, x: Value) -> Value:
        window = _pair(layer.pool_size)
        if not is_max and window == image_shape(x.shape)[:2] and layer.padding == "valid":
            return self.emit("mean", x)  # unlike pooling, it gets a finer grid than its input's
        return self.emit(
            "max_pool" if is_max else "average_pool",
            x,
            pool_size=window,
            strides=_pair(layer.strides),
            padding=layer.padding,
        )


def _bank(kernel: np.ndarray, bias: Any, kind: str, **geometry: Any) -> Filters:
    kernel = kernel.astype(float).reshape((1,) * (4 - kernel.ndim) + kernel.shape)
    if kind == "depthwise":
        kernel = kernel.reshape(*kernel.shape[:2], 1, -1)
    weights = kernel.transpose((2, 0, 1, 3) if kind == "transpose_conv" else (3, 0, 1, 2))
    ones = np.ones(len(weights))
    why_plain = {"conv": "", "transpose_conv": "transposed"}.get(kind, kind)
    return Filters(weights, ones, ones * bias, why_plain=why_plain, **geometry)


def _pooled(bank: Filters, wrapper: WeightPool) -> Filters:
    if not wrapper.clustered:
        return dataclasses.replace(bank, wrapper=wrapper)
    weights = wrapper.whole_weights().reshape(bank.weights.shape)
    scales = wrapper.filter_scales().astype(float)
    return dataclasses.replace(bank, weights=weights, scales=scales, wrapper=wrapper, why_plain="")
