"""A .tflite that another converter wrote. LiteRT on that file is the oracle."""

import json
import re
from pathlib import Path

import keras
import numpy as np
import pytest
import tensorflow as tf
from ai_edge_litert.interpreter import Interpreter
from keras import layers
from tensorflow.lite.tools import flatbuffer_utils

import wp_keras as wp
import wp_runtime
from tests.fuzzers.originals import (
    as_tflite,
    assert_imports,
    converted,
    distance_to_litert,
    graph_outcomes,
    mutant_outcomes,
)
from tests.helpers.support import (
    chain,
    compiled,
    digits,
    error_of,
    inputs_for,
    op_kinds,
    small_classifier,
)
from tests.wp_convert.test_library import Loaded
from wp_cli import convert, run
from wp_common import WeightPoolError
from wp_common.data.loading import Samples
from wp_graph.formats.tflite import read_foreign, read_model
from wp_graph.formats.tflite.translating import OPS
from wp_graph.operators.activations import Sigmoid


@pytest.fixture(autouse=True)
def _seeded_and_in_a_new_folder(tmp_path, monkeypatch):
    keras.utils.set_random_seed(0)
    monkeypatch.chdir(tmp_path)


def loaded(content, data=None):
    with open("theirs.tflite", "wb") as file:
        file.write(content)
    return wp.load_model("theirs.tflite", data)


def sequences():
    return chain(
        (20, 8),
        layers.Conv1D(8, 3, dilation_rate=2, padding="same", activation="relu"),
        layers.BatchNormalization(),
        layers.DepthwiseConv1D(3, dilation_rate=2),
        layers.Conv1D(8, 3, padding="causal", dilation_rate=2),
        layers.MaxPooling1D(),
        layers.UpSampling1D(),
        layers.Cropping1D(1),
        layers.TimeDistributed(layers.Dense(5)),
        layers.PReLU("random_normal", shared_axes=[1]),
        layers.Flatten(),
        layers.Dense(4, "hard_sigmoid"),
        layers.UnitNormalization(),
    )


def images():
    return chain(
        (7, 7, 8),
        layers.Conv2D(8, 3, dilation_rate=2, activation="silu"),
        layers.UpSampling2D(),
        layers.UpSampling2D(interpolation="bilinear"),
        layers.Conv2DTranspose(4, 3, 2, "same", activation="relu"),
        layers.ReLU(0.1),
        layers.Cropping2D(((1, 2), (0, 9))),
        layers.Permute((2, 1, 3)),
        layers.Dense(6),
        layers.PReLU("random_normal"),
        layers.ELU(),
        layers.Conv2D(4, 1, groups=2, activation="hard_silu"),
    )


@pytest.mark.parametrize("build", [sequences, images])
@pytest.mark.parametrize("form", ["float", "int8"])
def test_the_converters_chains_become_layers_again(build, form, tmp_path):
    x = inputs_for(model := build())
    # As users call it, with a free batch, for which it writes chains that work out shapes.
    converter = tf.lite.TFLiteConverter.from_keras_model(model)
    if form == "int8":
        converter.optimizations = [tf.lite.Optimize.DEFAULT]
        converter.representative_dataset = lambda: ([each[None]] for each in x[0])
    kinds = op_kinds(assert_imports(converted(converter), tmp_path, x).model)
    assert kinds.count("PRELU") == 1 and kinds.count("WP_CONV") == (2 if build is sequences else 1)


def ops_from_outside_keras(inputs):
    rng = np.random.default_rng(0)
    x = tf.transpose(inputs[0], (0, 2, 3, 1))  # as from PyTorch
    x = tf.nn.conv2d(x, rng.normal(0, 0.3, (1, 1, 8, 8)), 1, "SAME")
    a, b = tf.split(x, 2, 3)
    c, d = tf.split(x, [3, 5], 3)
    rows = tf.unstack(tf.add_n([tf.square(a), -b, tf.maximum(a, 0.3), tf.minimum(b, 0.2)]), axis=1)
    return [
        tf.stack(rows[::-1], 2) / [2.0, 3.0, 4.0, 5.0],
        tf.reduce_sum(tf.clip_by_value(c, -1, 1), 2),
        tf.reduce_max(tf.pad(tf.clip_by_value(d * 2, 0, 1), [(0, 0), (0, 0), (1, 0), (0, 2)]), 1),
        tf.matmul(1 - x[:, 1:, :, 2:5], rng.normal(size=(3, 2)).astype("float32")),
        tf.maximum(a * 2, b * 3) - tf.minimum(a * 3, b * 2),
        tf.nn.relu(a * 4) + tf.minimum(a * 4, 0) * [0.1, -0.2, 0.3, 2.0],
        tf.tile(tf.reduce_mean(x, 3, keepdims=True), (1, 1, 1, 3)),
    ]


def test_ops_that_no_keras_layer_writes(tmp_path):
    x = [np.random.default_rng(0).normal(size=(32, 8, 3, 4)).astype("float32")]
    for content in as_tflite(ops_from_outside_keras, x=x):
        # In int8 the converter narrows a MINIMUM's input, which then clips for its other reader.
        assert_imports(content, tmp_path, x, tolerance=0.08)


def test_the_manual_lists_the_ops_that_are_read(request):
    text = (request.config.rootpath / "docs/reference/supported.md").read_text()
    text = text.partition("### ONNX files")[0]
    assert set(re.findall(r"`([A-Z][A-Z_\d]+)`", text)) == set(OPS)


def test_a_few_random_graphs_work_in_both_forms(tmp_path):
    assert {each for seed in (10, 11) for each in graph_outcomes(seed, tmp_path)} == {"works"}


@pytest.fixture(scope="module")
def classifier():
    x, y = digits()
    (model := compiled(small_classifier())).fit(x[:1280], y[:1280], epochs=4, verbose=0)
    forms = "float", "float16", "weights", "float ends", "int8", "uint8"
    return dict(zip(forms, as_tflite(model, forms, [x[:100]]), strict=True)), x, y


def test_every_form_is_the_same_function(classifier):
    files, x, y = classifier
    for form, content in files.items():
        assert distance_to_litert(loaded(content), content, [x[:50]]) < 0.02
        result = wp_runtime.run(content, Samples([x[:50]], y[:50]))
        assert result.accuracy > 0.85
        assert result.rows.dtype == (form if "int8" in form else "float32")


def test_a_file_that_is_stripped_of_its_strings(classifier):
    files, x, _ = classifier
    unpacked = flatbuffer_utils.read_model_from_bytearray(bytearray(files["float ends"]))
    flatbuffer_utils.strip_strings(unpacked)
    content = bytes(flatbuffer_utils.convert_object_to_bytearray(unpacked))
    assert distance_to_litert(loaded(content), content, [x[:50]]) < 0.02


def test_the_command_pools_it_beside_the_input_and_says_how_to_feed_it(
    classifier, tmp_path, capsys
):
    files, x, y = classifier
    (tmp_path / "their.tflite").write_bytes(files["uint8"])
    np.savez("data.npz", x_train=x[:640], y_train=y[:640], x_test=x[1280:], y_test=y[1280:])
    np.savez("pixels.npz", x=(x * 255).astype(np.uint8), y=y)
    for command, line, said in (
        (convert, "their.tflite", "--data DATA"),
        (convert, "their.tflite --library net", "with --data"),
        (convert, "their.tflite --library net --epochs 1", "--data DATA"),
        (convert, "their.tflite --data data.npz -o their.tflite", "their.tflite"),
        (run, "their.tflite --data pixels.npz", "--pixel-range 0 1"),
        (run, "their.tflite --data data.npz --on cortex-m4", "with --data"),
    ):
        assert said in error_of(command, line, capsys)

    line = "their.tflite --data data.npz --terms 3 --epochs 1 --library net --json"
    assert convert.main(line.split()) == 0
    report = json.loads(capsys.readouterr().out)
    assert (tmp_path / "their.tflite").read_bytes() == files["uint8"]
    assert wp.is_pooled(wp.load_model("their.pooled.keras")) and (tmp_path / "net").is_dir()
    fed, read = report["changed_ends"]
    assert "input 0 was uint8" in fed and "now int8 with scale 0.00390625" in read
    for name, key in (("their", "float_accuracy"), ("their.pooled", "accuracy")):
        assert run.main(f"{name}.tflite --data data.npz --json".split()) == 0
        assert json.loads(capsys.readouterr().out)["accuracy"] == report[key] > 0.85


def test_inputs_and_outputs_keep_the_files_order(tmp_path):
    inputs = [keras.Input((4, 4, n), name=name) for name, n in (("z", 8), ("a", 9), ("m", 10))]
    x = layers.Conv2D(8, 1)(layers.Concatenate()(inputs))
    model = keras.Model(inputs, [layers.Conv2D(n, 1)(x) for n in (3, 1, 2)])
    content = converted(tf.lite.TFLiteConverter.from_keras_model(model))
    litert = Interpreter(model_content=content)
    ends = litert.get_input_details(), litert.get_output_details()
    graph = read_model(assert_imports(content, tmp_path, inputs_for(loaded(content))).model)
    for theirs, ours in zip(ends, (graph.inputs, graph.outputs), strict=True):
        assert [tuple(each["shape"]) for each in theirs] == [each.shape for each in ours]
    assert {each.name for each in graph.inputs} == {"z", "a", "m"}


def test_a_bias_with_the_axis_of_its_filters_as_in_tflms_person_detector():
    x = inputs_for(model := chain((4, 4, 8), layers.DepthwiseConv2D(3, bias_initializer="normal")))
    [content] = as_tflite(model, ["int8"])
    unpacked = flatbuffer_utils.read_model_from_bytearray(bytearray(content))
    [bias] = [tensor for tensor in unpacked.subgraphs[0].tensors if len(tensor.shape) == 1]
    bias.quantization.quantizedDimension = 3
    old = flatbuffer_utils.convert_object_to_bytearray(unpacked)
    assert distance_to_litert(loaded(bytes(old)), content, x) < 0.01


def test_free_sizes_come_from_the_data():
    model = chain((None, None, 8), layers.Conv2D(4, 3), layers.GlobalAveragePooling2D())
    content = converted(tf.lite.TFLiteConverter.from_keras_model(model))
    with pytest.raises(WeightPoolError, match="give data"):
        loaded(content)
    x = np.random.default_rng(0).normal(size=(3, 5, 9, 8)).astype("float32")
    np.testing.assert_allclose(loaded(content, x)(x), model(x), atol=1e-5)


def test_an_op_that_is_not_supported_is_refused_by_name_and_place():
    [content] = as_tflite(
        chain((4, 8), layers.Dense(4), layers.Activation(keras.ops.floor)), ["float"]
    )
    number = [op.kind for op in read_foreign(content).operators].index("FLOOR")
    with pytest.raises(WeightPoolError, match=rf"Op {number} \(FLOOR\).*not supported"):
        loaded(content)


def test_a_wrong_translation_is_caught_at_its_op(monkeypatch):
    files = as_tflite(chain((8,), layers.Dense(8), layers.Dense(4, "sigmoid")))
    monkeypatch.setattr(Sigmoid, "formula", "tanh(x)")
    for content in files:
        with pytest.raises(WeightPoolError, match=r"Op 2 \(LOGISTIC\).*differ"):
            loaded(content)


def test_our_own_fault_is_not_blamed_on_the_file(monkeypatch):
    [content] = as_tflite(chain((8,), layers.Dense(4, "sigmoid")), ["float"])
    monkeypatch.setitem(OPS, "LOGISTIC", lambda *_: {}["ours"])
    with pytest.raises(
        WeightPoolError, match=r"\(LOGISTIC\).*weight-pools does not handle.*KeyError"
    ):
        loaded(content)


def test_a_small_file_that_asks_for_gigabytes_is_refused_within_the_cap(capsys):
    model = chain((8, 8, 8), layers.UpSampling2D(4096, interpolation="bilinear"))
    spec = tf.TensorSpec((1, 8, 8, 8))
    function = tf.function(lambda x: model(x)).get_concrete_function(spec)
    content = converted(tf.lite.TFLiteConverter.from_concrete_functions([function]))
    with pytest.raises(WeightPoolError, match="past 16,777,216 values"):
        loaded(content)
    np.save("x.npy", np.zeros((1, 8, 8, 8)))
    assert "LiteRT cannot" in error_of(run, "theirs.tflite --data x.npy", capsys)


def test_altered_files_run_or_get_a_clear_error(tmp_path):
    outcomes = [each for seed in range(1, 25) for each in mutant_outcomes(seed, tmp_path)]
    assert set(outcomes) == {"works", "refused"}


def test_tensorflows_int8_file_becomes_a_library_only_with_tflms_bytes(capsys, monkeypatch):
    stack = layers.Rescaling(0.5, -1), layers.Conv2D(8, 3), layers.GlobalAveragePooling2D()
    [content] = as_tflite(chain((8, 8, 3), *stack, layers.Dense(2)), ["int8"])
    Path("theirs.tflite").write_bytes(content)
    assert convert.main(["theirs.tflite", "--library", "net"]) == 0
    assert Loaded("net").self_test() == 0

    capsys.readouterr()
    *others, last = wp_runtime.self_test_tensors(content)
    monkeypatch.setattr(wp_runtime, "self_test_tensors", lambda _: [*others, bytes(len(last))])
    assert "TFLM's bytes" in error_of(convert, "theirs.tflite --library other", capsys)
