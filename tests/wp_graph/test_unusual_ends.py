"""Inputs that are outputs too or are integers, and the rarer ways to store a .tflite."""

import keras
import numpy as np
import pytest
import tensorflow as tf
import tf_keras
from ai_edge_litert.interpreter import Interpreter
from keras import layers
from tensorflow.lite.tools import flatbuffer_utils

import wp_compress
import wp_convert
import wp_keras as wp
import wp_runtime
from tests.fuzzers.originals import as_tflite, converted
from tests.helpers.support import chain, error_of, inputs_for
from wp_cli import convert
from wp_common import WeightPoolError
from wp_graph.formats.tflite import read_foreign, read_model
from wp_runtime.host import run_in_tflm

pytestmark = pytest.mark.filterwarnings("ignore::wp_common.WeightPoolWarning")


@pytest.fixture(autouse=True)
def _seeded_and_in_a_new_folder(tmp_path, monkeypatch):
    keras.utils.set_random_seed(0)
    tf_keras.utils.set_random_seed(0)
    monkeypatch.chdir(tmp_path)


def assert_converts_to(given, x, wanted):
    """Each output within 1% of its variance, from a file that the saved model gives again."""
    result = wp_compress.compress(given, x, terms=5, epochs=0)
    result.save("ours.tflite", "ours.keras")
    assert wp_convert.convert("ours.keras").model == result.conversion.model
    for ours, theirs in zip(wp_runtime.run("ours.tflite", x).real_outputs, wanted, strict=True):
        assert np.mean(np.square(ours - theirs)) < 0.01 * np.var(theirs)
    return read_model(result.conversion.model)


@pytest.mark.parametrize("form", ["keras", "keras 2", "float", "int8"])
def test_an_input_that_is_also_an_output(form, tmp_path):
    library = tf_keras if form == "keras 2" else keras
    sensor = library.Input((8,), name="sensor")
    model = library.Model(sensor, [library.layers.Dense(3)(sensor), sensor])
    x = np.random.default_rng(0).normal(size=(64, 8)).astype("float32")
    if form.startswith("keras"):
        model.save(path := tmp_path / "given.h5")
    else:
        (path := tmp_path / "given.tflite").write_bytes(*as_tflite(model, [form], [x]))
    graph = assert_converts_to(path, x, model(x))
    assert len({tensor.name for tensor in graph.inputs + graph.outputs}) == 3


def test_such_an_input_keeps_its_name_in_the_signature():
    sensor = keras.Input((8,), name="sensor")
    model = keras.Model(sensor, {"echo": sensor, "score": layers.Dense(3)(sensor)})
    content = converted(tf.lite.TFLiteConverter.from_keras_model(model))
    assert list(read_foreign(content).input_shapes()) == ["sensor"]


@pytest.mark.parametrize(
    ("library", "dtype", "name"),
    [
        (keras, "uint8", "given.keras"),
        (keras, "int16", "given.h5"),
        (tf_keras, "uint8", "given.h5"),
        (tf_keras, "int16", "given.tflite"),
    ],
)
def test_integers_that_are_cast_to_float(library, dtype, name, tmp_path):
    raw, ends = library.Input((4, 3), dtype=dtype), np.iinfo(dtype)
    real = (keras.ops.cast if library is keras else tf.cast)(raw, "float32") / ends.max
    model = library.Model(raw, library.layers.Dense(8)(real))
    x = np.random.default_rng(0).integers(ends.min, ends.max, (64, 4, 3), dtype)
    if name.endswith(".tflite"):
        function = tf.function(model).get_concrete_function(tf.TensorSpec((1, 4, 3), dtype))
        converter = tf.lite.TFLiteConverter.from_concrete_functions([function], model)
        (tmp_path / name).write_bytes(converted(converter))
    else:
        model.save(name)
    assert_converts_to(name, x, [model(x)])


@pytest.mark.parametrize("library", [keras, tf_keras])
def test_a_cast_that_rounds_is_refused(library):
    cast, x = keras.ops.cast if library is keras else tf.cast, library.Input((4, 8))
    model = library.Model(x, library.layers.Conv1D(8, 1)(cast(cast(x, "int32"), "float32")))
    with pytest.raises(WeightPoolError, match=r"(?i)cast"):
        wp.pool_model(model)


@pytest.fixture(scope="module")
def int8_file():
    keras.utils.set_random_seed(0)
    model = chain((5, 5, 8), layers.ZeroPadding2D(((0, 2), (2, 0))), layers.Conv2D(8, 3))
    return as_tflite(model, ["int8"])[0], inputs_for(model, 64)[0]


def packed(tree):
    return bytes(flatbuffer_utils.convert_object_to_bytearray(tree))


def with_new_opcodes_alone(tree):
    for code in tree.operatorCodes:
        code.deprecatedBuiltinCode = 0
    return packed(tree)


def with_old_opcodes_alone(tree):
    for code in tree.operatorCodes:
        code.builtinCode = 0
    return packed(tree)


def with_buffers_outside(tree):
    start, tail = 8192, b""
    for buffer in (each for each in tree.buffers if each.data is not None):
        data = bytes(buffer.data)
        buffer.data, buffer.offset, buffer.size = None, start + len(tail), len(data)
        tail += data + bytes(-len(data) % 16)
    return packed(tree).ljust(start, b"\0") + tail


@pytest.mark.parametrize(
    "stored_as", [with_new_opcodes_alone, with_old_opcodes_alone, with_buffers_outside]
)
def test_each_way_of_storing_a_file_gives_the_same_model(stored_as, int8_file, tmp_path):
    usual, x = int8_file
    unusual = stored_as(flatbuffer_utils.read_model_from_bytearray(bytearray(usual)))
    Interpreter(model_content=unusual).allocate_tensors()
    codes, found = [read_model(usual).inputs[0].quantized(x)], []
    for content in (usual, unusual):
        (tmp_path / "given.tflite").write_bytes(content)
        answers = run_in_tflm(content, codes)[0].tobytes(), wp_runtime.self_test_tensors(content)
        found.append((answers, wp.load_model("given.tflite")(x).numpy().tobytes()))
    assert found[0] == found[1]
    assert convert.main(["given.tflite", "--library", "net"]) == 0


def test_only_a_file_that_litert_refuses_is_called_damaged(tmp_path, capsys):
    x = [np.random.default_rng(0).normal(size=(8, 6, 4)).astype("float32")]
    [content] = as_tflite(lambda given: given[0][:, 1:], ["int8"], x)  # a slice with masks
    (tmp_path / "sound.tflite").write_bytes(content)
    said = error_of(convert, "sound.tflite --library net", capsys)
    assert "damaged" not in said and "--data" in said
    tree = flatbuffer_utils.read_model_from_bytearray(bytearray(content))
    tree.subgraphs[0].operators[0].inputs = [99]
    (tmp_path / "broken.tflite").write_bytes(packed(tree))
    assert "damaged" in error_of(convert, "broken.tflite --library net", capsys)
