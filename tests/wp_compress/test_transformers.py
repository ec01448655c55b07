"""Trained networks with attention and normalization, from the model to the device."""

import functools

import keras
import numpy as np
import pytest

import wp_keras as wp
import wp_runtime
from tests.fuzzers import transformers
from tests.helpers import FIXTURES
from tests.helpers.support import assert_works, compiled, digits, op_kinds
from wp_common.data.loading import Data, Samples
from wp_compress import compress
from wp_graph.executor import run
from wp_graph.formats.tflite import read_model
from wp_graph.passes.calibration import calibrate
from wp_graph.passes.quantizing import twin_of, unpruned_twin
from wp_keras.graphs.importing import graph_of

# Noisy copies of three sets of digits. The last is unseen, and large enough to show a loss of 1.
ROWS = np.concatenate([range(900), *[range(900, 1300)] * 2, *[range(1300, 1797)] * 10])
TRAINED, JUDGED = 900, 1700
IMAGES, Y = (each[ROWS] for each in digits())
IMAGES += np.random.default_rng(0).normal(0, 0.08, IMAGES.shape)
HEADS, DEPTH, GROUPS = 4, 8, 2


@functools.cache
def trained(kind):
    keras.utils.set_random_seed(0)
    if kind == "encoder":
        model, x = transformers.encoder((4, 16), 32, HEADS, DEPTH), IMAGES.reshape(-1, 4, 16)
    else:
        model, x = transformers.convnext((8, 8, 1), 32, GROUPS), IMAGES
    compiled(model, 0.006).fit(x[:TRAINED], Y[:TRAINED], epochs=20, verbose=0)
    return model, x


@pytest.mark.parametrize("is_onnx", [False, True])
@pytest.mark.parametrize("kind", ["encoder", "convnext"])
def test_a_trained_network_keeps_the_default_budget_on_unseen_data(kind, is_onnx, tmp_path):
    (model, x), path = trained(kind), tmp_path / "model.onnx"
    before, source = np.asarray(model(x[JUDGED:])).argmax(axis=1), model
    if is_onnx and kind == "encoder":
        source = transformers.encoder_in_onnx(model, HEADS, DEPTH, path)
    elif is_onnx:
        source, x = transformers.convnext_in_onnx(model, GROUPS, path), np.moveaxis(x, 3, 1)
    parts = slice(TRAINED), slice(TRAINED, JUDGED)
    result = compress(source, Data(*(Samples([x[part]], Y[part]) for part in parts)), epochs=0)
    [scores] = wp_runtime.run(result.conversion.model, x[JUDGED:]).outputs
    accuracies = [np.mean(answers == Y[JUDGED:]) for answers in (before, scores.argmax(axis=1))]
    assert accuracies[0] > 0.85 and accuracies[1] >= accuracies[0] - 0.01
    assert sum(layer.pooled for layer in result.conversion.report.layers) >= 2


def test_attention_is_trained_with_the_callback_and_saved(tmp_path):
    model, x = trained("encoder")
    conversion = assert_works(model, tmp_path, [x[:64]], pool_dense=True, terms=3)
    pooled = [layer.name for layer in conversion.report.layers if layer.pooled]
    assert sum(name.endswith("_projection") for name in pooled) == 4
    assert "ATTENTION" in op_kinds(conversion.model)


def test_a_last_block_computes_only_the_class_token_and_no_byte_changes():
    graph = graph_of(transformers.encoder((9, 4), 16, 2, 4, blocks=2))
    calibrate(graph, [np.random.default_rng(0).normal(size=(16, 9, 4))])
    whole, twin = unpruned_twin(graph), twin_of(graph)
    assert [op.output.shape[2] for op in twin.operators if op.kind == "ATTENTION"] == [10, 1]
    x = [np.random.default_rng(1).integers(-128, 128, (16, 9, 4), np.int8)]
    np.testing.assert_array_equal(run(twin, x), run(whole, x))


def test_saved_files_with_attention_and_each_normalization_keep_their_outputs():
    fixture = FIXTURES / "format3/attention"
    saved, model = np.load(f"{fixture}.npz"), wp.load_model(f"{fixture}.keras")
    np.testing.assert_allclose(model(saved["x"]), saved["real"], atol=1e-4)
    graph = read_model(fixture.with_suffix(".tflite").read_bytes())
    kinds = [op.kind for op in graph.operators]
    assert (kinds.count("NORMALIZATION"), kinds.count("ATTENTION")) == (3, 1)
    np.testing.assert_array_equal(
        run(graph, [graph.inputs[0].quantized(saved["x"])])[0], saved["y"]
    )
