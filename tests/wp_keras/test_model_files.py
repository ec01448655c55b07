"""The kinds of file that users give to wp-convert, and the formats that every release must open."""

import json
import os
import shutil
import subprocess
import sys

import h5py
import keras
import numpy as np
import pytest
import tf_keras

import wp_convert
import wp_keras as wp
import wp_runtime
from tests.helpers.support import assert_works, chain, inputs_for, small_classifier
from wp_common import WeightPoolError
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.wp_conv.graphs import decode_convs
from wp_keras.loading.files import import_tfmot


def keras2_model(depthwise=True):
    tf_keras.utils.set_random_seed(0)
    layers = tf_keras.layers
    image = layers.Input((8, 8, 3))
    x = layers.Conv2D(8, 3, padding="same", activation="relu", kernel_regularizer="l2")(image)
    y = layers.DepthwiseConv2D(3, padding="same")(x) if depthwise else x
    x = layers.Add()([x, layers.Conv2D(8, 1)(y)])
    return tf_keras.Model(image, layers.Dense(4)(layers.Flatten()(layers.MaxPooling2D()(x))))


def assert_same_function(source, loaded, tolerance=1e-5):
    [x] = inputs_for(loaded)
    np.testing.assert_allclose(loaded(x), source(x), atol=tolerance)


@pytest.mark.parametrize("suffix", [".h5", ".keras"])
def test_keras_2_files_with_depthwise_layers(suffix, tmp_path):
    (source := keras2_model()).save(path := tmp_path / f"old{suffix}")
    assert_same_function(source, model := wp.load_model(path))
    assert_works(model, tmp_path)


def test_a_keras_2_saved_model_is_read_from_its_layers_alone(tmp_path):
    (source := keras2_model()).save(folder := tmp_path / "saved")
    (folder / "saved_model.pb").write_bytes(b"")  # its graphs
    assert_same_function(source, wp.load_model(folder))
    next((folder / "variables").glob("*.data*")).write_bytes(b"")
    with pytest.raises(WeightPoolError, match="damaged"):
        wp.load_model(folder)


def test_a_saved_model_with_no_keras_layers_gets_the_way_round(tmp_path):
    chain((4,), keras.layers.Dense(2)).export(tmp_path, verbose=False)
    with pytest.raises(WeightPoolError, match=r"no Keras layers.*from_saved_model"):
        wp.load_model(tmp_path)


def test_the_newer_layers_come_from_keras_2_too(tmp_path):
    layers = tf_keras.layers
    inner = tf_keras.Sequential([layers.Conv1D(4, 3), layers.Flatten()])
    stack = layers.UpSampling2D(interpolation="bilinear"), layers.PReLU("uniform"), layers.ReLU(0.7)
    ends = layers.TimeDistributed(inner), layers.TimeDistributed(layers.Dense(3))
    source = tf_keras.Sequential(
        [layers.Input((2, 3, 8)), *stack, *ends, layers.UnitNormalization()]
    )
    source.save(tmp_path / "old.h5")
    assert_same_function(source, wp.load_model(tmp_path / "old.h5"))


def test_a_live_keras_2_model_with_a_nested_one(tmp_path):
    layers, image = tf_keras.layers, tf_keras.Input((8, 8, 3))
    front = tf_keras.Sequential(
        [layers.Conv2D(3, 1), layers.BatchNormalization(), layers.LeakyReLU(0.1)]
    )
    source = tf_keras.Model(image, keras2_model()(front(image / 2) + image))
    assert_same_function(source, wp.pool_model(source))
    assert_works(source, tmp_path)


@pytest.mark.parametrize("kind", ["pruned", "clustered", "quantized"])
def test_tfmot_wrappers_are_taken_off(kind, tmp_path):
    tfmot, plain = import_tfmot(), keras2_model(depthwise=kind != "clustered")
    source = {
        "pruned": tfmot.sparsity.keras.prune_low_magnitude,
        "clustered": lambda model: tfmot.clustering.keras.cluster_weights(model, 8),
        "quantized": tfmot.quantization.keras.quantize_model,
    }[kind](plain)
    source.save(tmp_path / "wrapped.h5")
    model = wp.load_model(tmp_path / "wrapped.h5")
    assert_same_function(plain if kind == "quantized" else source, model)
    assert "TF_USE_LEGACY_KERAS" not in os.environ
    assert_works(model, tmp_path)


def test_content_decides_and_not_the_name(stored, tmp_path):
    for source, name in (("model.h5", "a.keras"), ("model.keras", "b.hdf5")):
        assert wp.is_pooled(wp.load_model(shutil.copy(stored / source, tmp_path / name)))


def test_other_files_are_named_for_what_they_are(stored, tmp_path):
    small_classifier().save_weights(tmp_path / "only.weights.h5")
    (tmp_path / "saved").mkdir()
    contents = {"saved/saved_model.pb": b"x", "empty.h5": b"", "text.h5": b"hello"}
    contents |= {f"cut{s}": (stored / f"model{s}").read_bytes()[:9000] for s in (".h5", ".keras")}
    for name, content in contents.items():
        (tmp_path / name).write_bytes(content)
    with (tmp_path / "huge.h5").open("wb") as sparse:
        sparse.truncate(3 << 30)
    for path, message in {
        tmp_path / "saved": "SavedModel",
        stored / "model.tflite": "converted already",
        stored / "samples.npz": "no Keras model",
        tmp_path / "only.weights.h5": "weights alone",
        tmp_path / "empty.h5": "empty",
        tmp_path / "text.h5": "no Keras file",
        tmp_path / "cut.h5": "cut off",
        tmp_path / "cut.keras": "cut off",
        tmp_path / "huge.h5": "past the limit",
        tmp_path / "absent.h5": "does not exist",
    }.items():
        with pytest.raises(WeightPoolError, match=message):
            wp.load_model(path)


@pytest.mark.parametrize(
    ("library", "suffix"), [(keras, ".keras"), (keras, ".h5"), (tf_keras, ".h5"), (tf_keras, "")]
)
def test_code_in_a_file_never_runs(library, suffix, tmp_path, capfd):
    hidden = library.layers.Lambda(lambda x: print("it ran") or x, output_shape=(4,), name="trap")
    inner = library.Sequential([library.Input((4,)), hidden])
    library.Sequential([library.Input((4,)), inner]).save(path := tmp_path / f"model{suffix}")
    capfd.readouterr()
    with pytest.raises(WeightPoolError, match=r"'trap'.*never run"):
        wp.load_model(path)
    assert "it ran" not in capfd.readouterr().out


def test_an_unknown_custom_layer_in_a_file_is_named(tmp_path):
    class Mystery(keras.layers.Layer):
        def call(self, x):
            return x

    chain((4,), Mystery(name="odd")).save(tmp_path / "model.keras")
    with pytest.raises(WeightPoolError, match="'odd'"):
        wp.load_model(tmp_path / "model.keras")


@pytest.fixture(params=["format1", "format2"])
def released(request, stored):
    folder = stored.with_name(request.param)
    return folder, np.load(folder / "samples.npz")


@pytest.mark.parametrize("name", ["model.h5", "model.keras"])
def test_stored_models_give_their_stored_outputs(name, released):
    stored, samples = released
    model = wp.load_model(stored / name)
    np.testing.assert_allclose(model(samples["x"]), samples["keras"], atol=0.02)
    converted = wp_runtime.run(wp_convert.convert(model).model, samples["x"]).rows
    # Against Keras's outputs, as a later converter is free to round the plain layers better.
    np.testing.assert_allclose((converted + 128.0) / 256, samples["keras"], atol=0.04)


def test_the_stored_tflite_gives_its_stored_bytes(released):
    stored, samples = released
    rows = wp_runtime.run(stored / "model.tflite", samples["x"]).rows
    np.testing.assert_array_equal(rows, samples["int8"])


def test_the_stored_tflite_with_short_factors_gives_its_stored_bytes(stored):
    path = stored.with_name("format2") / "short.tflite"
    assert all(conv.short_factors for conv in decode_convs(read_model(path.read_bytes())).values())
    rows = wp_runtime.run(path, np.load(path.with_name("samples.npz"))["x"]).rows
    np.testing.assert_array_equal(rows, np.load(path.with_suffix(".npy")))


def test_a_format_1_model_is_saved_again_whole_and_still_converts_to_format_1(stored, tmp_path):
    wp.load_model(stored / "model.h5").save(tmp_path / "again.keras")
    content = wp_convert.convert(tmp_path / "again.keras").model
    assert content == wp_convert.convert(stored / "model.h5").model
    assert {op.custom_options[:1] for op in read_model(content).operators} == {b"", b"\1"}


def test_the_stored_model_with_nothing_pooled_gives_its_stored_outputs(stored):
    samples = np.load(stored.with_name("format2") / "samples.npz")
    content = wp_convert.convert(stored.with_name("format2") / "unpooled.keras").model
    converted = wp_runtime.run(content, samples["x"]).rows
    np.testing.assert_allclose((converted + 128.0) / 256, samples["unpooled"], atol=0.04)


def test_keras_itself_loads_them_in_a_new_process(stored):
    script = (
        "import os, sys, keras, wp_keras\n"
        "assert all(wp_keras.is_pooled(keras.saving.load_model(path)) for path in sys.argv[1:])\n"
        "assert 'tensorflow_model_optimization' not in sys.modules\n"
    )
    subprocess.run(
        [sys.executable, "-c", script, stored / "model.h5", stored / "model.keras"], check=True
    )


def test_newer_formats_are_refused_by_name(stored, tflite, samples, tmp_path):
    with h5py.File(path := shutil.copy(stored / "model.h5", tmp_path), "r+") as file:
        config = json.dumps(json.loads(file.attrs["model_config"]))
        file.attrs["model_config"] = config.replace('"format_version": 1', '"format_version": 9')
    with pytest.raises(WeightPoolError, match=r"WeightPool format 9.*upgrade"):
        wp.load_model(path)
    graph = read_model(tflite)
    op = next(op for op in graph.operators if op.custom_options)
    op.custom_options = b"\x09" + op.custom_options[1:]
    with pytest.raises(WeightPoolError, match=r"'second' has WP_CONV format 9.*upgrade"):
        wp_runtime.run(write_model(graph), samples["x"])
