"""Scores that share an output with boxes in pixels: both survive, and each is measured."""

import contextlib
import json
import struct

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers

import wp_convert
import wp_keras as wp
import wp_runtime
from tests.helpers import FIXTURES
from tests.wp_convert.test_library import Loaded
from wp_common.losses import variance_lost, variances
from wp_compress import compress
from wp_convert.targets import F103
from wp_graph.executor import predict
from wp_graph.formats.tflite import read_model
from wp_graph.parts import measured_parts
from wp_graph.passes.calibration import calibrate
from wp_keras.graphs.importing import graph_of
from wp_runtime.emulator import EmulatedBoard
from wp_runtime.link import Link

FIXTURE = FIXTURES / "format3"
X = np.random.default_rng(0).normal(size=(300, 4, 4, 3)).astype("float32")
PIXELS = 320.0


def conv(x, channels, activation=None, bias=0.0):
    kernel = np.random.default_rng(channels).normal(0, 0.5, (1, 1, x.shape[-1], channels))
    y = (layer := layers.Conv2D(channels, 1, activation=activation))(x)
    layer.set_weights([kernel, np.full(channels, bias)])
    return y


def boxes(x, activation="sigmoid", scale=PIXELS):
    return layers.Rescaling(scale)(conv(x, 4, activation))


def scores(x, count, activation="sigmoid"):
    return conv(x, count, activation, bias=-2)


def to_pixels(x):
    return layers.Rescaling([PIXELS] * 4 + [1.0] * (x.shape[-1] - 4))(x)


def join(*parts, axis=-1):
    return layers.Concatenate(axis)(list(parts))


def rows(x):
    return layers.Reshape((-1, x.shape[-1]))(x)


def columns(x):
    return layers.Permute((2, 1))(rows(x))


def flat(x):
    return layers.Flatten()(x)


def levels(x, head, axis=1):
    return join(head(x), head(layers.MaxPooling2D()(x)), axis=axis)


def by_cell(x):
    """Each cell's boxes are offset by its place."""
    offsets = np.zeros((16, x.shape[-1]))
    offsets[:, :2] = 80 * np.stack(np.divmod(np.arange(16), 4), axis=1)
    factors = np.tile([80.0, 80, PIXELS, PIXELS] + [1] * (x.shape[-1] - 4), 16)
    return layers.Rescaling(factors.tolist(), offsets.ravel().tolist())(flat(x))


LAYOUTS = {
    "rows": lambda x, n: rows(join(boxes(x), scores(x, n))),
    "scores first": lambda x, n: join(scores(x, n, "softmax"), boxes(x)),
    "transposed": lambda x, n: columns(join(boxes(x), scores(x, n))),
    "joined as columns": lambda x, n: join(columns(boxes(x)), columns(scores(x, n)), axis=1),
    "flattened first": lambda x, n: join(flat(boxes(x)), flat(scores(x, n))),
    "linear": lambda x, n: flat(join(boxes(x, None), scores(x, n, None))),
    "levels": lambda x, n: levels(x, lambda y: rows(join(boxes(y, "relu"), scores(y, n)))),
    "levels as columns": lambda x, n: levels(
        x, lambda y: columns(join(boxes(y, None, 1000 / y.shape[1]), scores(y, n))), axis=2
    ),
    "one head": lambda x, n: columns(to_pixels(conv(x, 4 + n, "sigmoid"))),
    "one linear head": lambda x, n: columns(to_pixels(conv(x, 4 + n))),
    "linear levels": lambda x, n: levels(x, lambda y: rows(to_pixels(conv(y, 4 + n)))),
    "scaled once joined": lambda x, n: to_pixels(rows(join(boxes(x, None, 4.0), scores(x, n)))),
    "offsets by cell": lambda x, n: by_cell(conv(x, 4 + n, "sigmoid")),
}


def detector(layout, count):
    x = keras.Input(X.shape[1:])
    return keras.Model(x, LAYOUTS[layout](conv(x, 8, "relu"), count))


def calibrated(model):
    calibrate(graph := graph_of(model), [X])
    return graph


def is_box(exact):
    return exact.std(axis=0) > 5


def errors(ours, exact):
    """Of the boxes and of the scores, each in percent of its own variance."""
    masks = is_box(exact), ~is_box(exact)
    return [100 * np.square(ours - exact)[:, m].mean() / exact[:, m].var(0).mean() for m in masks]


@pytest.mark.parametrize("count", [2, 80])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_boxes_and_scores_both_survive_and_both_count(layout, count):
    exact = np.asarray((model := detector(layout, count))(X))
    conversion = wp_convert.convert(graph := calibrated(model))
    [ours], [edge] = wp_runtime.run(conversion.model, X).real_outputs, conversion.report.edges
    assert ours.shape == exact.shape and max(errors(ours, exact)) < 0.5
    assert len(edge.scales) <= max(2 * (4 + count), 32)
    np.testing.assert_array_equal(ours, predict(read_model(conversion.model), [X])[0])

    [parts] = measured_parts(graph)
    assert variance_lost(ours, exact, True, parts).loss < 1
    for spoilt in (is_box(exact), ~is_box(exact)):
        guess = np.where(spoilt, exact.mean(axis=0), exact)
        assert variance_lost(guess, exact, True, parts).loss > 90
    weights = variances(exact, True, parts)
    assert weights[is_box(exact)].min() > 100 * weights[~is_box(exact)].max()


def test_a_head_with_more_channels_than_a_saved_model_has_ranges(tmp_path):
    model = detector("one linear head", 1000)
    wp.pool_untrained(wp.pool_model(model, terms=5), X).save(tmp_path / "pooled.keras")
    content = wp_convert.convert(tmp_path / "pooled.keras").model
    assert max(errors(wp_runtime.run(content, X).real_outputs[0], np.asarray(model(X)))) < 3


@pytest.mark.parametrize("layout", ["levels as columns", "one head"])
def test_a_float_tflite_keeps_both_and_its_twin_runs_in_litert(layout, tmp_path):
    exact = np.asarray((model := detector(layout, 80))(X))
    run = tf.function(model).get_concrete_function(tf.TensorSpec((1, *X.shape[1:])))
    content = tf.lite.TFLiteConverter.from_concrete_functions([run]).convert()
    (tmp_path / "float.tflite").write_bytes(content)
    result = compress(tmp_path / "float.tflite", X, epochs=0, terms=5)
    ran = wp_runtime.run(result.conversion.model, X)
    assert max(errors(ran.real_outputs[0], exact)) < 1.5
    assert result.output_error == pytest.approx(max(errors(ran.real_outputs[0], exact)), rel=0.5)
    twin = tf.lite.Interpreter(model_content=result.conversion.twin)
    twin.allocate_tensors()
    graph = read_model(result.conversion.twin)
    twin.set_tensor(twin.get_input_details()[0]["index"], graph.inputs[0].quantized(X[:1]))
    twin.invoke()
    codes = twin.get_tensor(twin.get_output_details()[0]["index"])
    assert np.abs(codes - ran.outputs[0][:1].astype(int)).mean() < 0.5


def test_a_part_that_is_read_elsewhere_or_twice_keeps_its_own_units():
    x = keras.Input(X.shape[1:])
    both = join(wide := boxes(x, None), narrow := scores(x, 2))
    model = keras.Model(x, [join(both, wide), narrow, conv(wide, 3)])
    outputs = wp_runtime.run(wp_convert.convert(calibrated(model)).model, X).real_outputs
    for ours, exact in zip(outputs, map(np.asarray, model(X)), strict=True):
        assert (np.square(ours - exact).mean(axis=0) / exact.var(axis=0)).max() < 0.01


def test_parts_that_one_grid_holds_get_no_edge():
    x = keras.Input(X.shape[1:])
    model = keras.Model(x, columns(join(boxes(x, scale=2.0), scores(x, 80))))
    assert not wp_convert.convert(calibrated(model)).report.edges


@pytest.mark.parametrize("count", [2, 80])
def test_a_class_that_never_fires_and_a_constant_part_raise_no_alarm(count):
    x = keras.Input(X.shape[1:])
    never, constant = conv(x, 1, "sigmoid", bias=-14), layers.Rescaling(0.0, 7.3)(conv(x, 2))
    model = keras.Model(x, join(boxes(x), scores(x, count), never, constant))
    graph = calibrated(model)
    [ours] = wp_runtime.run(wp_convert.convert(graph).model, X).real_outputs
    assert variance_lost(ours, np.asarray(model(X)), True, *measured_parts(graph)).loss < 0.5


@pytest.mark.parametrize("white", [1, 255])
@pytest.mark.parametrize("shape", [(144,), (12, 12), (12, 12, 1)])
def test_a_black_border_raises_no_alarm(shape, white):
    rng = np.random.default_rng(0)
    images = rng.normal(0, 0.002, (200, 12, 12))
    images[:, 2:-2, 2:-2] = rng.random((200, 8, 8))
    exact = white * images.reshape(-1, *shape)
    assert variance_lost(np.round(exact * 100 / white) * white / 100, exact, True).loss < 0.1


def test_the_stored_file_gives_its_outputs_on_the_host_in_a_library_and_on_a_board(tmp_path):
    content, samples = (FIXTURE / "joined.tflite").read_bytes(), np.load(FIXTURE / "joined.npz")
    x, y, graph = samples["x"], samples["y"], read_model(content)
    assert b'"version":2' in content and graph.outputs[0].edge.run > 1
    np.testing.assert_array_equal(wp_runtime.run(content, x).real_outputs[0], y)
    output = Loaded.of(content, tmp_path / "net").predict(x[0], y[0].size)[1]
    np.testing.assert_array_equal(output, y[0].ravel())

    wp_convert.write_project(content, tmp_path / "project", F103.name)
    image = wp_runtime.build_project(tmp_path / "project", F103.name)
    with contextlib.closing(EmulatedBoard(image, F103)) as port:
        (link := Link(port)).infer(graph, [graph.inputs[0].quantized(x)[0]])
        reals = struct.unpack("<48f", link._request("o", 0, 48, 48))
    np.testing.assert_array_equal(reals, y[0].ravel()[48:])


def test_the_report_tells_how_to_apply_an_edge_with_runs():
    model = detector("transposed", 2)
    conversion = wp_convert.convert(calibrated(model))
    [edge] = json.loads(json.dumps(conversion.report.as_dict()))["edges"]
    assert f"i / {edge['run']} % {len(edge['scales'])}" in str(conversion.report)
    [codes], [y] = wp_runtime.run(conversion.model, X).outputs, read_model(conversion.model).outputs
    entries = np.arange(y.size).reshape(y.shape) // edge["run"] % len(edge["scales"])
    ours = (codes.astype(float) - y.zero_point) * y.scale * np.take(edge["scales"], entries)
    assert max(errors(ours + np.take(edge["offsets"], entries), np.asarray(model(X)))) < 0.5
