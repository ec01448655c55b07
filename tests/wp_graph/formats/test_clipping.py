"""Quantized models that rely on their saturation. tfmot and LiteRT are the oracles."""

import keras
import numpy as np
import pytest
import tf_keras
from keras import layers

import wp_compress
import wp_convert
import wp_keras as wp
import wp_runtime
from tests.fuzzers.originals import as_tflite
from tests.helpers.support import chain, inputs_for, op_kinds, trained
from wp_compress.source_model import SourceModel
from wp_graph.executor import predict
from wp_graph.passes.calibration import calibrate
from wp_graph.passes.quantizing import twin_of
from wp_keras.clipping import Clip
from wp_keras.graphs.equivalence import require_faithful
from wp_keras.loading.files import import_tfmot

pytestmark = pytest.mark.filterwarnings("ignore::wp_common.WeightPoolWarning")


def percent_off(ours, theirs):
    return 100 * np.mean(np.square(ours - theirs)) / np.var(theirs, axis=0).mean()


def test_a_quantization_aware_model_keeps_its_clipping_through_tuning_and_saving(tmp_path):
    tf_keras.utils.set_random_seed(0)
    old = tf_keras.layers
    stack = old.Conv2D(8, 1, activation="relu"), old.Flatten(), old.Dense(4, "tanh")
    plain = tf_keras.Sequential([old.Input((2, 2, 8)), *stack])
    x = np.random.default_rng(0).normal(size=(128, 2, 2, 8)).astype("float32")
    unclipped = plain(x).numpy()
    model = import_tfmot().quantization.keras.quantize_model(plain)
    for each in (each for each in model.weights if each.name.endswith(("_min:0", "_max:0"))):
        each.assign(np.full(each.shape, 0.75 if "_max" in each.name else -0.5))
    model.save(tmp_path / "given.h5")
    wanted = model(x).numpy()
    assert percent_off(unclipped, wanted) > 20

    given = SourceModel.of(tmp_path / "given.h5", x)
    np.testing.assert_allclose(given.outputs([x])[0], wanted, atol=1e-6)
    pooled = wp.pool_untrained(wp.pool_model(given.in_keras, terms=5), x)
    trained(pooled, [x]).save(tmp_path / "pooled.keras")
    content = wp_convert.convert(tmp_path / "pooled.keras").model
    assert percent_off(wp_runtime.run(content, x).real_outputs[0], wanted) < 2
    assert [kind for kind in op_kinds(content) if kind != "RESHAPE"] == [
        *("WP_CONV", "FULLY_CONNECTED", "TANH")
    ]


@pytest.mark.parametrize("form", ["int8", "uint8", "float ends"])
def test_an_int8_file_clips_where_its_data_saturates_and_nowhere_else(form, tmp_path):
    keras.utils.set_random_seed(0)
    model = chain(
        (4, 8),
        layers.Conv1D(8, 1, activation="relu", bias_initializer="normal"),
        layers.Flatten(),
        layers.Dense(4),
    )
    [x] = inputs_for(model, 400)
    (path := tmp_path / "given.tflite").write_bytes(*as_tflite(model, [form], [x / 3]))
    given = SourceModel.of(path, x)
    [wanted] = given.outputs([x])
    assert percent_off(model(x).numpy(), wanted) > 20
    assert percent_off(wp.load_model(path)(x).numpy(), wanted) < 1
    assert not any(op.clip for op in given.clipping_as_on([x / 3]).graph.operators)

    unseen = np.random.default_rng(1).normal(size=(1000, 4, 8)).astype("float32")
    result = wp_compress.compress(path, {"x": x, "x_test": unseen}, terms=5, epochs=0)
    result.save(tmp_path / "ours.tflite", tmp_path / "ours.keras")
    [ours] = wp_runtime.run(result.conversion.model, x).real_outputs
    assert percent_off(ours, wanted) < 1
    assert result.output_error < 1
    assert wp_convert.convert(tmp_path / "ours.keras").model == result.conversion.model
    assert {*op_kinds(result.conversion.model)} <= {"WP_CONV", "FULLY_CONNECTED", "RESHAPE"}


def clip():
    return Clip(-0.25, 0.5)


def dense(**options):
    return layers.Dense(4, **options)


@pytest.mark.parametrize(
    ("build", "extra_ops"),
    [
        (lambda x: dense()(clip()(layers.Rescaling(2.0)(x))), 0),
        (lambda x: clip()(layers.MaxPooling1D()(dense()(x))), 0),
        (lambda x: layers.ReLU()(clip()(dense()(x))), 0),
        (lambda x: clip()(dense()(x) + x), 0),
        (lambda x: clip()(layers.Concatenate()([dense()(x), dense()(x)])), 0),
        (lambda x: clip()(layers.Rescaling([0.1, 0.1, 0.1, 5], 0.1)(dense()(x))), 0),
        (lambda x: Clip(-2, 2)(layers.AveragePooling1D(8)(layers.ZeroPadding1D(3)(x))), 0),
        (lambda x: clip()(layers.AveragePooling1D(2)(x)), 1),
        (lambda x: clip()(x) + x, 1),
        (lambda x: layers.Concatenate()([clip()(dense()(x)), dense()(x)]), 0),
        (lambda x: dense()(layers.Concatenate()([clip()(dense()(x)), dense()(x)])), 1),
        (lambda x: clip()(layers.Activation("tanh")(x)), 1),
    ],
)
def test_the_ends_of_a_grid_clip_wherever_they_can(build, extra_ops):
    keras.utils.set_random_seed(0)
    model = keras.Model(given := keras.Input((4, 4)), build(given))
    x, graph = inputs_for(model, 200), require_faithful(model)
    calibrate(graph, x)
    twin = twin_of(graph)
    assert percent_off(predict(twin, x)[0], model(*x).numpy()) < 1
    assert sum(op.kind == "QUANTIZE" for op in twin.operators) == extra_ops


def test_the_stored_model_that_clips_gives_its_stored_outputs(stored):
    folder = stored.with_name("clipping")
    samples = np.load(folder / "samples.npz")
    [ours] = wp_runtime.run(
        wp_convert.convert(folder / "model.keras").model, samples["x"]
    ).real_outputs
    assert percent_off(ours, samples["keras"]) < 1
