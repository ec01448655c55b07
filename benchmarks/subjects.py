"""What benchmarks.networks measures: networks built with random weights, or read from files."""

import dataclasses
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
import tflite
from PIL import Image
from sklearn.datasets import load_sample_images

import wp_keras as wp
from benchmarks.synthetic import window_options
from examples.networks import NETWORKS, anomaly, gestures
from wp_common.data.loading import load_data
from wp_common.data.samples import ModelInterface
from wp_graph.fixed_point import OutputRange
from wp_graph.graph import Graph, Operator, Remembered, Tensor
from wp_graph.pooling.layers import poolable_layers
from wp_graph.wp_conv.conv import PooledConv
from wp_graph.wp_conv.graphs import decode_convs
from wp_keras.graphs.importing import graph_of
from wp_keras.ranges import keepers_of
from wp_runtime.running import read_checked

BUILDERS: dict[str, Callable[..., keras.Model]] = {
    **NETWORKS,
    "anomaly": anomaly,
    "gestures": gestures,
}
_COUNT = 64  # of samples, to calibrate with


class Subject(NamedTuple):
    name: str
    samples: list[np.ndarray]
    float_model: keras.Model | None = None
    finished: Any = None  # a pooled model, or the bytes of a converted one

    def pooled(self, pool_size: int, terms: int) -> Any:
        """With no training, which changes neither size nor, beyond a few percent, speed."""
        if self.float_model is None:
            return self.finished
        keras.utils.set_random_seed(0)
        all_dense = not any(
            each.suits(8, False, False) for each in poolable_layers(graph_of(self.float_model))
        )
        pooled = wp.pool_model(self.float_model, pool_size, terms=terms, pool_dense=all_dense)
        wp.cluster(pooled, self.samples)
        return pooled


def built(name: str, data: Path | None, **shape: Any) -> Subject:
    keras.utils.set_random_seed(0)
    model = BUILDERS[name](**shape)
    return Subject(name, _samples([x.shape[1:] for x in model.inputs], data), model)


def from_file(path: Path, data: Path | None) -> Subject:
    if path.suffix == ".tflite":
        content, graph = read_checked(path)
        shapes = {x.name: x.sample_shape for x in graph.inputs}
        return Subject(
            path.stem, _samples(list(shapes.values()), data, list(shapes)), None, content
        )
    model = wp.load_model(path)
    shapes = {x.name: x.shape[1:] for x in model.inputs}
    subject = partial(Subject, path.stem, _samples(list(shapes.values()), data, list(shapes)))
    return subject(None, model) if keepers_of(model) else subject(model)


def photographs(count: int = _COUNT, size: tuple[int, ...] = (32, 32)) -> np.ndarray:
    """Crops of the two photographs that come with scikit-learn."""
    rng, sources = np.random.default_rng(0), load_sample_images().images
    corners = rng.integers((427 - 160, 640 - 160), size=(count, 2))
    crops = [sources[n % 2][y : y + 160, x : x + 160] for n, (y, x) in enumerate(corners)]
    return np.stack(
        [np.asarray(Image.fromarray(crop).resize((size[1], size[0]))) for crop in crops]
    )


def _samples(
    shapes: list[tuple[int, ...]], data: Path | None, names: Any = ("x",)
) -> list[np.ndarray]:
    if data:
        return [
            x[:_COUNT]
            for x in load_data(
                data, ModelInterface(dict(zip(names, shapes, strict=True)))
            ).testing.x
        ]
    noise = np.random.default_rng(0).normal
    return [
        photographs(size=shape) if shape[2:] == (3,) else noise(size=(_COUNT, *shape))
        for shape in shapes
    ]


def written_out(graph: Graph) -> Graph:
    """The twin of a converted model. Its scales are too fine for a file."""
    convs = decode_convs(graph)
    operators = [_as_builtin(op, convs[op]) if op in convs else op for op in graph.operators]
    return dataclasses.replace(graph, operators=operators, remembered=Remembered())


def _as_builtin(op: Operator, conv: PooledConv) -> Operator:
    x, w = op.inputs[0], conv.window
    factors = np.ldexp(np.abs(conv.mantissas), conv.exponents.astype(int) - 31)
    weights = conv.weights() * np.where(conv.mantissas < 0, -1, 1)[:, None, None, None]
    kernel = Tensor.constant("", weights, "int8", scales=tuple(factors * op.output.scale / x.scale))
    options = window_options(w) | {"DilationHFactor": w.dilation_y, "DilationWFactor": w.dilation_x}
    kinds = tflite.ActivationFunctionType
    candidates = (
        Operator(
            "CONV_2D",
            [x, kernel, Tensor.constant("", conv.bias)],
            op.output,
            options | {"FusedActivationFunction": fused},
        )
        for fused in (kinds.NONE, kinds.RELU, kinds.RELU6)
    )
    return next(each for each in candidates if OutputRange.of(each) == conv.output_range)
