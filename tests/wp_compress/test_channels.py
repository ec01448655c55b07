"""A network with channels to spare loses them, whatever its layers and its format."""

import keras
import numpy as np
import pytest
from keras import layers

import wp_convert
import wp_runtime
from tests.fuzzers.onnx_graphs import Net
from tests.fuzzers.originals import as_tflite
from tests.fuzzers.random_graphs import RandomGraph
from tests.helpers.pages import text_of
from tests.helpers.support import chain, inputs_for
from wp_compress import compress
from wp_compress.recipe import Recipe
from wp_compress.source_model import SourceModel
from wp_convert.options import CompressOptions
from wp_graph.channels import narrowed
from wp_graph.executor import predict
from wp_graph.formats.tflite import read_model
from wp_graph.meanings import task_of
from wp_keras.graphs.tracing import outputs_of

WIDE, NEEDED = 24, 8  # each filter has two copies, so none is dead
COPIES = np.random.default_rng(0).permutation(WIDE) % NEEDED
WEIGHTED = ("CONV_2D", "DEPTHWISE_CONV_2D", "FULLY_CONNECTED")
BOARD = "nucleo_l4r5zi"


def with_copies(model):
    rng = np.random.default_rng(0)
    for weight in model.weights:
        values = weight.numpy() if weight.ndim > 1 else rng.uniform(0.1, 0.5, weight.shape)
        axis = -2 if values.shape[-1] == 1 else -1
        weight.assign(values.take(COPIES, axis) if values.shape[axis] == WIDE else values)
    return model


def inverted_residual():
    keras.utils.set_random_seed(0)
    x = keras.Input((8, 8, 3))
    stream = layers.Conv2D(WIDE, 3, activation="relu")(x)
    y = layers.BatchNormalization()(layers.Conv2D(WIDE, 1, use_bias=False)(stream))
    y = layers.DepthwiseConv2D(3)(layers.ZeroPadding2D()(layers.ReLU(6)(y)))
    y = layers.Conv2D(WIDE, 1)(layers.ReLU(6)(y)) + stream
    y = layers.GlobalAveragePooling2D()(y)
    return with_copies(keras.Model(x, layers.Dense(5)(y)))


def over_time():
    keras.utils.set_random_seed(0)
    stack = [layers.Conv1D(WIDE, 3, padding="causal", activation="relu"), layers.MaxPooling1D()]
    stack += [layers.BatchNormalization(), layers.SeparableConv1D(WIDE, 3, activation="tanh")]
    return with_copies(chain((16, 3), *stack, layers.Flatten(), layers.Dense(5)))


def tflite_file(folder):
    (path := folder / "given.tflite").write_bytes(as_tflite(inverted_residual(), ["float"])[0])
    return path, (8, 8, 3)


def onnx_file(folder):
    net = Net((3, 16))
    x = net.Relu(net.Conv("x", net.weights(NEEDED, 3, 3)[COPIES]))
    y = net.Conv(x, net.weights(NEEDED, 1, 3)[COPIES], group=WIDE, pads=[1, 1])
    y = net.Add(x, net.Conv(net.Relu(y), net.weights(NEEDED, WIDE, 1)[COPIES]))
    y = net.Relu(net.Gemm(net.Flatten(y), net.weights(NEEDED, 14 * WIDE)[COPIES], transB=1))
    net.save(net.linear(y, 5, WIDE), path=(path := folder / "given.onnx"))
    return path, (3, 16)


def samples(shape):
    """Each has a level of its own, which outlasts a mean over its pixels."""
    rng = np.random.default_rng(1)
    levels = rng.normal(size=(700, *(size if size == 3 else 1 for size in shape)))
    return (levels + rng.normal(size=(700, *shape))).astype("float32")


@pytest.mark.parametrize(
    "source",
    [
        lambda _: (inverted_residual(), (8, 8, 3)),
        lambda _: (over_time(), (16, 3)),
        tflite_file,
        onnx_file,
    ],
    ids=["residual", "1-D", "tflite", "onnx"],
)
def test_spare_channels_go_and_the_saved_model_converts_to_the_same_file(source, tmp_path):
    model, shape = source(tmp_path)
    result = compress(model, samples(shape), epochs=0, board=BOARD)
    twin = read_model(result.conversion.twin)
    widths = [op.output.shape[-1] for op in twin.operators if op.kind in WEIGHTED]
    assert result.within_budget and len(widths) > 3 and max(widths) == NEEDED
    report = result.conversion.report
    assert {x.channels + x.removed_filters for x in report.layers if x.channels} == {WIDE, 5}
    for shown in (str(report), text_of(wp_convert.html_report(report))):
        assert f"{NEEDED} of {WIDE}" in shown
    result.save(tmp_path / "a.tflite", tmp_path / "a.keras")
    assert wp_convert.convert(tmp_path / "a.keras", BOARD).model == result.conversion.model


@pytest.mark.parametrize("seed", range(8))
def test_a_narrowed_keras_model_computes_what_the_narrowed_graph_does(seed):
    given = SourceModel.of(RandomGraph(seed).model, None)
    recipe, rng = Recipe(given, CompressOptions(), task_of(given.graph)), np.random.default_rng(0)
    channels = {}
    for family in recipe.families():
        kept = sorted(rng.permutation(family.channels)[: max(family.channels // 2, 2)])
        channels |= {op.layer: kept for op in family.makers}
    assert channels
    x = inputs_for(given.in_keras, 4)
    in_keras = keras.tree.flatten(outputs_of(recipe.wrapped({}, channels), x))
    for ours, theirs in zip(predict(narrowed(given.graph, channels), x), in_keras, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def test_given_terms_remove_no_channel():
    result = compress(over_time(), samples((16, 3)), epochs=0, terms=5, accuracy_budget=5)
    assert not any(layer.removed_filters for layer in result.conversion.report.layers)


def test_a_layer_that_is_called_twice_keeps_its_channels():
    x, shared = keras.Input((3,)), layers.BatchNormalization()
    y = layers.Dense(WIDE, "relu")(shared(layers.Dense(WIDE)(x)))
    model = with_copies(keras.Model(x, layers.Dense(5)(shared(y))))
    result = compress(model, samples((3,)), epochs=0)
    assert result.pooled.get_layer(shared.name).gamma.shape == (WIDE,)


@pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:The budget")
@pytest.mark.parametrize("options", [{}, {"terms": 2}, {"terms": 1, "sparse": False}])
def test_weights_that_are_all_zero_convert(options):
    stack = [layers.Dense(units, kernel_initializer="zeros") for units in (16, 3)]
    result = compress(chain((8,), *stack), samples((8,)), epochs=0, **options)
    assert not wp_runtime.run(result.conversion.model, samples((8,))[:4]).real_outputs[0].any()
