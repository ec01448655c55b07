"""Inputs and outputs in raw units, from `fit` to the serial line."""

import contextlib
import json
import struct

import keras
import numpy as np
import pytest
from keras import layers

import wp_convert
import wp_keras as wp
import wp_runtime
from tests.helpers.support import chain
from wp_cli import convert
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.data.loading import Samples
from wp_compress import compress
from wp_convert.targets import F103
from wp_graph.formats.tflite import read_model, write_model, writing
from wp_runtime.emulator import EmulatedBoard
from wp_runtime.link import Link

CENTRES, SPREADS = np.array([0, 9.8, 101_325]), np.array([0.5, 0.1, 40])
PLAIN = np.random.default_rng(0).normal(size=(1200, 8, 3))
RAW = (PLAIN * SPREADS + CENTRES).astype("float32")


def norm():
    return layers.Normalization(mean=CENTRES, variance=SPREADS**2)


def sensor_model(front, back=(), shape=(8, 3)):
    keras.utils.set_random_seed(0)
    middle = [layers.Conv1D(8, 3, activation="relu"), layers.Conv1D(8, 3), layers.Flatten()]
    return chain(shape, *front, *middle, layers.Dense(2), *back)


def in_units():
    return [layers.Rescaling([2.0, 0.01], [1013.0, 0.0])]


def converted(model, x, **options):
    pooled = wp.pool_untrained(wp.pool_model(model, terms=5), x)
    return wp_convert.convert(pooled, **options)


def errors(outputs, exact):
    """Of each channel, as a share of its variance."""
    return np.square(outputs - exact).mean(axis=0) / np.var(np.asarray(exact, float), axis=0)


def batch_norm():
    (layer := layers.BatchNormalization(epsilon=1e-9)).build((None, 8, 3))
    layer.set_weights([np.array([1, -1, 0]), np.zeros(3), CENTRES, SPREADS**2])
    return layer


FRONTS = {
    "Normalization": lambda: ([norm()], RAW),
    "after a reshape": lambda: ([layers.Reshape((8, 3)), norm()], RAW.reshape(-1, 24)),
    "batch norm with a dead channel": lambda: ([batch_norm()], RAW),
    "two steps and a ReLU": lambda: (
        [layers.Rescaling(0.5), layers.Rescaling(2.0, -1000.0), layers.ReLU()],
        (PLAIN + 1000).astype("float32"),
    ),
}


@pytest.mark.parametrize("case", FRONTS)
def test_raw_inputs_and_outputs_keep_their_resolution(case):
    front, x = FRONTS[case]()
    model = sensor_model(front, in_units(), x.shape[1:])
    conversion = converted(model, x)
    assert [edge.side for edge in conversion.report.edges] == ["input", "output"]
    for content in (conversion.model, conversion.twin):
        assert errors(wp_runtime.run(content, x).real_outputs[0], model(x)).max() < 0.04


def test_inputs_that_are_joined_before_they_are_normalized_get_an_edge_each():
    inputs = [keras.Input((8, 2)), keras.Input((8, 1))]
    model = keras.Model(inputs, sensor_model([norm()])(layers.Concatenate()(inputs)))
    conversion = converted(model, x := [RAW[..., :2], RAW[..., 2:]])
    assert [edge.offsets for edge in conversion.report.edges] == [[0, 9.8], [101_325]]
    assert (
        errors(wp_runtime.run(conversion.model, Samples(x)).real_outputs[0], model(x)).max() < 0.04
    )


def test_the_report_gives_those_with_their_own_tflm_all_that_they_need():
    model = sensor_model([norm()], in_units())
    conversion = converted(model, RAW)
    (first, last), graph = conversion.report.edges, read_model(conversion.model)
    assert "101325.0" in str(conversion.report) and json.dumps(conversion.report.as_dict())
    [given], [made] = graph.inputs, graph.outputs
    codes = np.round((RAW - first.offsets) / first.scales / given.scale) + given.zero_point
    [y] = wp_runtime.run_on_host(conversion.model, [np.clip(codes, -128, 127).astype("int8")])
    y = (y.astype(float) - made.zero_point) * made.scale * last.scales + last.offsets
    assert errors(y, model(RAW)).max() < 0.04


def test_a_model_that_needs_no_edges_has_none():
    pixels = np.clip(128 + 50 * PLAIN, 0, 255).astype("float32")
    conversion = converted(sensor_model([layers.Rescaling(1 / 127.5, -1)]), pixels)
    assert not conversion.report.edges and b"weight_pools" not in conversion.model


def test_an_input_that_no_edge_can_mend_shows_in_validation_and_is_named(tmp_path):
    x = PLAIN.astype("float32") + np.float32(1000)
    model = sensor_model([layers.Conv1D(3, 1, name="first")])
    model.get_layer("first").set_weights([np.eye(3)[None], np.full(3, -1000)])
    pooled, y = wp.pool_untrained(wp.pool_model(model, terms=5), x), np.asarray(model(x))
    pooled.compile(keras.optimizers.SGD(0.0), "mse")
    cause = "256 steps of input 'input_layer"
    with pytest.warns(WeightPoolWarning, match=cause):
        callbacks = [wp.WeightPoolCallback()]
        seen = pooled.fit(x, y, 200, validation_data=(x, y), callbacks=callbacks, verbose=0).history
    pooled.save(tmp_path / "pooled.keras")
    with pytest.raises(WeightPoolError, match=cause):
        wp_convert.convert(tmp_path / "pooled.keras")
    with pytest.warns(WeightPoolWarning, match=cause):
        content = wp_convert.convert(tmp_path / "pooled.keras", force=True).model
    line = [str(tmp_path / "pooled.keras"), "--library", str(tmp_path / "net")]
    assert convert.main(line) == 1 and [each.name for each in tmp_path.iterdir()] == [
        "pooled.keras"
    ]
    assert convert.main([*line, "--force"]) == 0 and (tmp_path / "net/src/net.h").exists()
    on_device = np.square(wp_runtime.run(content, x).real_outputs[0] - y).mean()
    assert 10 * seen["loss"][0] < seen["val_loss"][0] == pytest.approx(on_device, rel=0.2)
    with pytest.warns(WeightPoolWarning, match=f"is not met.*{cause}"):
        compress(model, x, epochs=0)


def test_an_output_that_no_edge_can_mend_is_named():
    x = keras.Input((8, 3))
    faint = layers.Dense(1, "sigmoid", kernel_initializer="ones", name="faint")(0.002 * x)
    with pytest.warns(WeightPoolWarning, match="256 steps of output 'faint'"):
        compress(keras.Model(x, faint), PLAIN, epochs=0)


@pytest.fixture(scope="module")
def stored_edges(stored):
    folder = stored.with_name("format2")
    return (folder / "edges.tflite").read_bytes(), np.load(folder / "edges.npz"), folder


def test_the_stored_files_with_edges_give_their_stored_outputs(stored_edges):
    content, samples, folder = stored_edges
    np.testing.assert_array_equal(
        wp_runtime.run(content, samples["x"]).real_outputs[0], samples["y"]
    )
    again = wp_convert.convert(folder / "edges.keras")
    assert again.report.meanings == ["numbers"]
    assert (
        errors(wp_runtime.run(again.model, samples["x"]).real_outputs[0], samples["y"]).max() < 0.01
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('{"version":99}', "metadata of format 99.*upgrade"),
        ('{"version":5,"pixel_range":[1,0]}', "damaged"),
        ('{"version":5,"resizing":["bilinear"],"hop":0.5}', "damaged"),
        ('{"version":2,"inputs":[{"scales":[1,2],"offsets":[1,1],"run":5}]}', "damaged"),
        ('{"version":2,"inputs":[{"scales":[1,2],"offsets":[1,1],"run":-1}]}', "damaged"),
        ('{"version":1,"inputs":[{"scales":[0],"offsets":[1]}]}', "damaged"),
        ('{"version":1,"inputs":[{"scales":[1,1,1,1,1],"offsets":[1,1,1,1,1]}]}', "damaged"),
        ('{"version":1,"outputs":[{"scales":[NaN],"offsets":[1]}]}', "damaged"),
        ('{"version":1,"task":{"meanings":["classes"],"labelled":3}}', "damaged"),
        ("[" * 100_000, "damaged"),
    ],
    ids=range(10),
)
def test_bad_metadata_is_refused(text, message, stored_edges, monkeypatch):
    monkeypatch.setattr(writing, "encode_metadata", lambda _: text.encode())
    with pytest.raises(WeightPoolError, match=message):
        read_model(write_model(read_model(stored_edges[0])))


def test_the_firmware_applies_the_edges(stored_edges, tmp_path):
    conversion = wp_convert.convert(stored_edges[2] / "edges.keras", board=F103.name)
    wp_convert.write_project(content := conversion.model, tmp_path, F103.name)
    image = wp_runtime.build_project(tmp_path, F103.name)
    ran = wp_runtime.run(content, RAW[:40], on=F103.name, image=image)
    assert ran.board["matches_host"]
    assert (
        ran.board["flash_bytes"] <= conversion.report.flash_bytes < 1.05 * ran.board["flash_bytes"]
    )
    graph = read_model(content)
    with contextlib.closing(EmulatedBoard(image, F103)) as port:
        link = Link(port)
        link.infer(graph, [graph.inputs[0].quantized(RAW[:9])[0]], 8, [RAW[0]])
        reals = struct.unpack("<2f", link._request("o", 0, 2, 0))
    np.testing.assert_array_equal(reals, ran.real_outputs[0][0])


def test_a_main_that_quantizes_with_no_index_is_refused_and_halts(stored_edges, tmp_path):
    wp_convert.write_project(content := stored_edges[0], tmp_path, F103.name)
    main = tmp_path / "src/main.cc"
    old = main.read_text().replace("sample[i], i)", "sample[i])")
    main.write_text(old.replace("monitor::greet();", "static float x[24];\nclassify(x);"))
    with pytest.raises(WeightPoolError, match=r"write quantize\(value, index\)"):
        wp_convert.write_project(content, tmp_path, F103.name)
    image = wp_runtime.build_project(tmp_path, F103.name)
    with pytest.raises(WeightPoolError, match="stopped: give quantize"):
        wp_runtime.run(content, RAW[:1], on=F103.name, image=image)
