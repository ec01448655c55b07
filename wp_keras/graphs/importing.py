"""Rewrites Keras layers as ops of the graph, and refuses by name those that have none."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_graph.audio.front_end import FrontEnd
from wp_graph.builder import Builder, float_tensor
from wp_graph.formulas import named_formula
from wp_graph.graph import (
    AUDIO_FEATURES,
    MAX_DEPTH,
    MAX_SIDE,
    MAX_TENSORS,
    MAX_VALUES,
    Graph,
    Tensor,
    refusal,
)
from wp_graph.operators.features import require_features_first
from wp_graph.refusals import SEE_DOCS
from wp_graph.window import window_options
from wp_keras.graphs.activations import ACTIVATIONS
from wp_keras.graphs.operations import affine_terms
from wp_keras.graphs.state import name_tensors, read_state
from wp_keras.graphs.tracing import LayerCall, Trace, trace
from wp_keras.ranges import RangeKeeper
from wp_keras.wrapper import WeightPool

_TRAINING_ONLY = (
    *("Dropout", "SpatialDropout", "Gaussian", "AlphaDropout", "Activity"),
    *("Random", "RandAugment", "AugMix", "CutMix", "MixUp"),
)
_SHAPELESS = (keras.layers.Reshape, keras.layers.Flatten, keras.layers.Identity, RangeKeeper)
_MERGES = {"Add": "ADD", "Subtract": "SUB", "Multiply": "MUL", "Average": "ADD"}


def graph_of(model: keras.Model) -> Graph:
    """With the model's pooling, ranges and task. `require_faithful` also checks the result."""
    return KerasImporter(trace(model)).graph


class KerasImporter(Builder):
    def __init__(self, traced: Trace) -> None:
        super().__init__()
        self.tensors = {value: float_tensor(value.name, value.shape) for value in traced.inputs}
        inputs = list(self.tensors.values())
        for call in traced.calls:
            unknown = (x for x in call.inputs if x not in self.tensors)  # their makers are refused
            self.tensors |= {x: float_tensor("", x.shape) for x in unknown if None not in x.shape}
            with traced.refusals.of(type(call.layer).__name__):
                if all(x in self.tensors for x in call.inputs):
                    self._visit(call)
        traced.refusals.require_none()
        outputs = [self.tensors[value] for value in traced.outputs]
        self.graph = self.finish(inputs, outputs, traced.output_names)
        if (count := len(self.graph.activations())) > MAX_TENSORS:
            raise WeightPoolError(
                f"The model has {count} tensors, past the limit of {MAX_TENSORS}; use fewer layers."
            )
        require_features_first(self.graph)
        name_tensors(self.graph)
        if keepers := [call.layer for call in traced.calls if isinstance(call.layer, RangeKeeper)]:
            read_state(keepers[0], self.graph)

    def _visit(self, call: LayerCall) -> None:
        self.call, self.layer, self.name = call, call.name, call.output.name
        layer = call.layer.layer if isinstance(call.layer, WeightPool) else call.layer
        most = (
            7 if isinstance(layer, _SHAPELESS) else 4 if type(layer) is keras.layers.Permute else 3
        )
        shapes = [value.shape for value in (*call.inputs, call.output)]
        if None in call.output.shape or max(map(len, shapes)) > most:
            raise self.refuse(f"its shape {call.output.shape} is not fixed, or it is past 3-D")
        for shape in shapes:
            if math.prod(shape) > MAX_VALUES or (len(shape) > 1 and max(shape) > MAX_SIDE):
                limits = f"{MAX_VALUES:,} values, or {MAX_SIDE:,} along an axis"
                raise self.refuse(f"its tensor of {shape} is past {limits}", "make it smaller")
        if getattr(layer, "data_format", None) == "channels_first":
            raise self.refuse("it is channels_first", "use channels_last")
        if not all(np.isfinite(weight.numpy()).all() for weight in layer.weights):
            raise self.refuse("its weights hold NaN or infinity", "train it at a lower rate")
        try:
            self.tensors[call.output] = self._layer(layer, [self.tensors[x] for x in call.inputs])
        except WeightPoolError:
            raise
        except ValueError as error:  # from the shape rule of an op
            raise self.refuse(str(error)) from error

    def refuse(self, cause: str, remedy: str = SEE_DOCS) -> WeightPoolError:
        return refusal(self.call.name, f"{cause}; {remedy}")

    def _layer(self, layer: Any, inputs: list[Tensor]) -> Tensor:
        kind, x, shape = type(layer).__name__, inputs[0], (1, *self.call.output.shape)
        family, rank = kind.replace("1D", "").replace("2D", ""), len(x.shape)
        if kind.startswith(_TRAINING_ONLY) and x.shape == shape:
            return x
        match family:
            case "Identity" | "RangeKeeper":
                return x
            case "AudioFeatures" | "SpectralFeatures":
                front = FrontEnd.of(layer.settings, *x.sample_shape)
                return self.add(AUDIO_FEATURES, [x], FrontEnd=front)
            case "Conv" | "DepthwiseConv" | "SeparableConv" | "Dense" | "ConvTranspose":
                return self._activation(self._weighted(layer, family, x), layer.activation)
            case "BatchNormalization" | "Normalization" | "Rescaling":
                return self.affine(x, *map(np.ravel, affine_terms(layer, rank)))
            case "LayerNormalization" | "RMSNormalization" | "GroupNormalization":
                return self._normalized(layer, x)
            case "DotProductAttention":
                return self.add("ATTENTION", inputs, Heads=layer.heads, Scale=layer.scale)
            case "MatrixProduct":
                return self.add("MATMUL", inputs)
            case "Activation":
                return self._activation(x, layer.activation)
            case "ReLU":
                return self._rectifier(x, layer)
            case "Clip":
                return self.clip(x, (layer.low, layer.high))
            case "LeakyReLU":
                return self.add("LEAKY_RELU", [x], Alpha=float(layer.negative_slope))
            case "PReLU":
                return self.add("PRELU", [x, Tensor.constant("", layer.alpha.numpy(), "float32")])
            case "UnitNormalization":
                return self.add("L2_NORMALIZATION", [x])
            case "ELU" if layer.alpha == 1:
                return self.add("ELU", [x])
            case "ELU":
                return self.add("CURVE", [x], Formula=named_formula(kind, vars(layer)))
            case "Curve":
                return self.add("CURVE", [x], Formula=layer.formula)
            case "Slice":
                return self.sliced(x, layer.spans)
            case "Softmax":
                return self.add("SOFTMAX", [x], Beta=1.0)
            case "Add" | "Subtract" | "Multiply" | "Average":
                for other in inputs[1:]:
                    x = self.add(_MERGES[kind], [x, other])
                return self.affine(x, 1 / len(inputs), 0.0) if kind == "Average" else x
            case "Concatenate":
                return self.add("CONCATENATION", inputs, Axis=layer.axis % rank - rank)
            case "Flatten" | "Reshape":
                return self.add("RESHAPE", [x], shape)
            case "ZeroPadding":
                return self.borders("PAD", x, np.reshape(layer.padding, (-1, 2)).tolist())
            case "Cropping":
                amounts = np.reshape(layer.cropping, (-1, 2)).tolist()
                return self.borders("STRIDED_SLICE", x, amounts)
            case "MaxPooling" | "AveragePooling":
                options = window_options(layer.padding == "same", _pair(layer.strides))
                pooling = "MAX_POOL_2D" if family == "MaxPooling" else "AVERAGE_POOL_2D"
                return self.pool(pooling, x, _pair(layer.pool_size), **options)
            case "GlobalAveragePooling" | "GlobalMaxPooling":
                reduction = "REDUCE_MAX" if "Max" in kind else "MEAN"
                return self.over_pixels(reduction, x, layer.keepdims)
            case "UpSampling" if getattr(layer, "interpolation", "nearest") == "nearest":
                return self.enlarge("RESIZE_NEAREST_NEIGHBOR", x, _pair(np.atleast_1d(layer.size)))
            case "UpSampling" if layer.interpolation == "bilinear":
                return self.enlarge("RESIZE_BILINEAR", x, layer.size)
            case "UpSampling":
                raise self.refuse(f"it is {layer.interpolation}", "use nearest or bilinear")
            case "Lambda":
                raise self.refuse(
                    "a Lambda is code", "call keras.ops or built-in layers in its place"
                )
            case "Recurrence":
                weights = layer.recurrent_kernel.numpy().T, layer.bias.numpy()
                kept = {"Sequences": layer.return_sequences, "Stateful": layer.stateful}
                kept |= {"ShowsCell": True} if layer.shows_cell else {}
                return self.recurrence(inputs, layer.cell, *weights, **kept)
            case "Delay":
                return self.add("DELAY", [x], Shape=shape, Stateful=True)
            case "Reversal":
                return self.add("REVERSE", [x])
            case "Permute":
                return self.add("TRANSPOSE", [x, [0, *layer.dims]])
        raise self.refuse(f"this {kind} is not supported")

    def _weighted(self, layer: Any, family: str, x: Tensor) -> Tensor:
        bias = layer.bias.numpy() if layer.use_bias else 0.0
        if family == "Dense":
            y = self.filters("FULLY_CONNECTED", x, layer.kernel.numpy().T, bias, KeepNumDims=True)
            return self._pooled(y)
        is_same, strides = layer.padding == "same", _pair(layer.strides)
        options = window_options(is_same, strides, _pair(layer.dilation_rate))
        if layer.padding == "causal":
            x = self.borders("PAD", x, [((layer.kernel_size[0] - 1) * layer.dilation_rate[0], 0)])
        if family == "DepthwiseConv":
            return self.filters("DEPTHWISE_CONV_2D", x, _depthwise(layer.kernel), bias, **options)
        if family == "SeparableConv":
            depthwise = _depthwise(layer.depthwise_kernel)
            x = self.filters("DEPTHWISE_CONV_2D", x, depthwise, 0, **options)
            weights = _four_axes(layer.pointwise_kernel).transpose(3, 0, 1, 2)
            options = window_options(False, (1, 1), (1, 1))
            return self.filters("CONV_2D", x, weights, bias, **options)
        if family == "Conv":
            weights = _four_axes(layer.kernel).transpose(3, 0, 1, 2)
            return self._pooled(self.filters("CONV_2D", x, weights, bias, **options))
        if max(layer.dilation_rate) > 1 or layer.output_padding:
            raise self.refuse("TFLM's transposed convolution has no dilation or output padding")
        weights = _four_axes(layer.kernel).transpose(2, 0, 1, 3)
        return self.filters("TRANSPOSE_CONV", x, weights, bias, **window_options(is_same, strides))

    def _pooled(self, y: Tensor) -> Tensor:
        """Gives the op that has just made `y` the pooling of its wrapper, if it has one."""
        op, wrapper = self.operators[-1], self.call.layer
        if not isinstance(wrapper, WeightPool):
            return y
        if op.filter_bank()[0].size > MAX_DEPTH or math.prod(wrapper.indices.shape) > MAX_VALUES:
            raise self.refuse("it has too many weights to pool", "make it smaller")
        if wrapper.clustered:
            pooling = wrapper.pooling()
            whole = pooling.sums(wrapper.channels).astype(float)
            op = op.with_filters(wrapper.filter_scales().astype(float), op.bias(), whole)
            self.operators[-1] = dataclasses.replace(op, pooling=pooling)
        return y

    def _normalized(self, layer: Any, x: Tensor) -> Tensor:
        axes = sorted(np.ravel(layer.axis) % len(x.shape))
        if axes != [*range(axes[0], len(x.shape))]:
            raise self.refuse("it does not normalize the last axes", "use axis=-1")
        if getattr(layer, "rms_scaling", False):
            raise self.refuse("its rms_scaling is no RMS", "use RMSNormalization")
        is_rms = isinstance(layer, keras.layers.RMSNormalization)
        gains, offsets = (layer.scale, None) if is_rms else (layer.gamma, layer.beta)
        shape, count = x.shape, math.prod(x.shape[axes[0] :])
        x = self.add("RESHAPE", [x], (1, x.size // count, count)) if axes[1:] else x
        y = self.normalization(x, layer.epsilon, getattr(layer, "groups", 0), not is_rms)
        y = y if gains is None else self.affine(y, gains.numpy().ravel(), 0.0)
        y = y if offsets is None else self.affine(y, 1.0, offsets.numpy().ravel())
        return self.add("RESHAPE", [y], shape) if axes[1:] else y

    def _rectifier(self, x: Tensor, layer: Any) -> Tensor:
        if layer.threshold == 0 and layer.negative_slope == 0 and layer.max_value != 0:
            return self.relu(x, float(layer.max_value or np.inf))
        if layer.threshold == 0 and layer.max_value is None:
            return self.add("LEAKY_RELU", [x], Alpha=float(layer.negative_slope))
        raise self.refuse("a ReLU may have a ceiling or a slope, but not both, and no threshold")

    def _activation(self, x: Tensor, function: Any) -> Tensor:
        name = getattr(function, "__name__", type(function).__name__)
        if not getattr(function, "__module__", "").startswith("keras."):
            raise self.refuse(f"its activation {name} is custom code")
        if isinstance(function, keras.layers.PReLU):  # Keras 3 would not load or copy its weights
            raise self.refuse("its activation is a PReLU", "make that a layer of its own")
        if isinstance(function, keras.layers.Layer):
            return self._layer(function, [x])
        if name in ACTIVATIONS:
            return self.add(ACTIVATIONS[name][0], [x], **ACTIVATIONS[name][1])
        if formula := named_formula(name):
            return self.add("CURVE", [x], Formula=formula)
        match name:
            case "linear":
                return x
            case "relu" | "relu6":
                return self.relu(x, 6.0 if name == "relu6" else np.inf)
            case "silu":
                return self.add("MUL", [x, self.add("LOGISTIC", [x])])
            case "hard_sigmoid":
                return self.affine(self.relu(self.affine(x, 1.0, 3.0), 6.0), 1 / 6, 0.0)
        raise self.refuse(f"its activation {name} is not supported")


def _pair(value: Any) -> tuple[int, ...]:
    """A 1-D layer's setting as a 2-D one: a sequence is an image of one row."""
    return (1,) * (2 - len(value)) + tuple(value)


def _four_axes(kernel: Any) -> np.ndarray:
    return kernel.numpy().reshape(_pair(kernel.shape[:-2]) + tuple(kernel.shape[-2:]))


def _depthwise(kernel: Any) -> np.ndarray:
    return _four_axes(kernel).reshape(1, *_pair(kernel.shape[:-2]), -1)
