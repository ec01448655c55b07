"""Recurrent and streaming files from TensorFlow's converter, against LiteRT on the files."""

import keras
import numpy as np
import pytest
import tensorflow as tf
import tf_keras
from ai_edge_litert.interpreter import Interpreter

import wp_compress
import wp_convert
import wp_runtime
from tests.fuzzers.originals import as_tflite, converted
from tests.helpers import FIXTURES
from tests.wp_graph.test_recurrent import with_biases
from wp_common import WeightPoolError
from wp_common.streams import windows
from wp_graph.executor import predict
from wp_graph.formats.importing.foreign import run_foreign
from wp_graph.formats.loading import import_foreign
from wp_graph.formats.tflite import read_foreign

X = np.random.default_rng(0).normal(size=(32, 6, 3)).astype("float32")


def assert_follows_litert(content, tolerance=1e-4):
    graph = import_foreign(original := read_foreign(content))
    [theirs] = run_foreign(original, [X])[1]
    np.testing.assert_allclose(predict(graph, [X])[0], theirs, atol=tolerance)
    return original, graph


def recurrences(graph):
    return [op for op in graph.operators if op.kind == "RECURRENT"]


def test_the_loops_of_keras_3_are_known_as_their_cells():
    keras.utils.set_random_seed(0)
    layers, every = keras.layers, {"return_sequences": True}
    stack = [
        layers.LSTM(4, go_backwards=True, **every),
        layers.GRU(5, None, "hard_sigmoid", reset_after=False, **every),
        layers.SimpleRNN(4, "relu", **every),
        layers.GRU(3),
    ]
    model = with_biases(keras.Sequential([keras.Input(X.shape[1:]), *stack]))
    for content, tolerance in zip(
        as_tflite(model, ("float", "weights"), [X]), (1e-4, 0.03), strict=True
    ):
        original, graph = assert_follows_litert(content, tolerance)
        assert [op.kind for op in original.operators].count("WHILE") == 4
        kinds = [op.options["Cell"].kind for op in recurrences(graph)]
        assert kinds == ["lstm", "gru_reset_before", "simple", "gru"]
        assert [op.options["Sequences"] for op in recurrences(graph)] == [True, True, True, False]


def in_int8(layer):
    tf_keras.utils.set_random_seed(0)
    model = with_biases(tf_keras.Sequential([tf_keras.Input(X.shape[1:], 1), layer]))
    traced = tf.function(model).get_concrete_function(tf.TensorSpec((1, *X.shape[1:])))
    converter = tf.lite.TFLiteConverter.from_concrete_functions([traced], model)
    converter.optimizations = [tf.lite.Optimize.DEFAULT]
    converter.representative_dataset = lambda: ([each[None]] for each in X)
    return converted(converter)


def test_the_fused_lstm_converts(tmp_path):
    content = in_int8(tf_keras.layers.LSTM(5))
    original, graph = assert_follows_litert(content, 0.03)
    assert "UNIDIRECTIONAL_SEQUENCE_LSTM" in [op.kind for op in original.operators]
    assert [op.output.shape for op in recurrences(graph)] == [(1, 5)]
    (path := tmp_path / "their.tflite").write_bytes(content)
    with pytest.warns(match="samples"):
        ours = wp_compress.compress(path, X, epochs=0).conversion.model
    theirs = wp_runtime.run(content, X).real_outputs[0]
    np.testing.assert_allclose(wp_runtime.run(ours, X).real_outputs[0], theirs, atol=0.03)


def test_a_loop_of_another_cell_is_refused():
    model = keras.Sequential([keras.Input(X.shape[1:]), keras.layers.GRU(3, "elu")])
    with pytest.raises(WeightPoolError, match=r"\(WHILE\).*no LSTM, GRU or simple RNN"):
        import_foreign(read_foreign(as_tflite(model, ["float"], [X])[0]))


class Streaming(tf.Module):
    """Two frames a call. Its branches look back by different amounts."""

    def __init__(self, feeds_back=False, padding="VALID"):
        rng, self.feeds_back, self.padding = np.random.default_rng(0), feeds_back, padding
        shapes = (5, 3, 8), (4, 8, 8), (2, 8, 8), (24, 2)
        self.kernels = [rng.normal(0, 0.3, shape).astype("float32") for shape in shapes]
        self.lines = [tf.Variable(tf.zeros((1, *shape))) for shape in ((3, 3), (3, 8), (3, 8))]

    def delayed(self, number, x):
        line = self.lines[number]
        if number == 2:  # it drops its oldest row first
            return line.assign(tf.concat([line[:, 1:], x], 1))
        rows = tf.concat([line, x], 1)
        line.assign(rows[:, -line.shape[1] :] * (0.5 if self.feeds_back else 1))
        return rows

    @tf.function(input_signature=[tf.TensorSpec((1, 2, 3))])
    def __call__(self, frames):
        first, wide, narrow, dense = self.kernels
        x = tf.nn.relu(tf.nn.conv1d(self.delayed(0, frames), first, 2, "VALID"))
        rows = self.delayed(1, x)
        x += tf.nn.conv1d(rows, wide, 1, "VALID") + tf.nn.conv1d(rows[:, -2:], narrow, 1, "VALID")
        if self.padding == "SAME":
            x = tf.nn.conv1d(x, wide, 1, "SAME")
        return tf.reshape(self.delayed(2, tf.tanh(x)), (1, -1)) @ dense

    def file(self):
        traced = self.__call__.get_concrete_function()
        return converted(tf.lite.TFLiteConverter.from_concrete_functions([traced], self))


def in_litert(content, frames):
    call = Interpreter(model_content=content).get_signature_runner()
    return np.vstack([call(frames=pair[None])["output_0"] for pair in frames.reshape(-1, 2, 3)])


FRAMES = np.random.default_rng(1).normal(size=(400, 3)).astype("float32")


def test_delay_lines_become_a_window_with_a_hop(tmp_path):
    (path := tmp_path / "their.tflite").write_bytes(content := Streaming().file())
    graph = import_foreign(read_foreign(content))
    assert (graph.inputs[0].shape, graph.hop, graph.is_stateful) == ((1, 15, 3), 2, False)
    # The first window ends with the eighth call.
    theirs, frames = in_litert(content, FRAMES)[7:], FRAMES[1:]
    np.testing.assert_allclose(wp_runtime.run(path, frames).rows, theirs, atol=1e-5)
    some = windows(frames, 15, 2)[picked := [9, 3, 4, 40]]
    for y in (wp_runtime.run(path, some).rows, predict(graph, [some])[0]):
        np.testing.assert_allclose(y, theirs[picked], atol=1e-5)
    with pytest.warns(match="samples"):
        ours = wp_compress.compress(path, FRAMES, epochs=1).conversion.model
    run = wp_runtime.run(ours, frames)
    assert run.hop == 2 and np.std(run.real_outputs[0] - theirs) < 0.1 * theirs.std()
    on_core = wp_runtime.run(ours, frames, on="cortex-m4", hop=4, limit=5)
    np.testing.assert_array_equal(on_core.rows, run.rows[:10:2])


def test_delay_lines_stay_if_a_layer_between_them_does_not_slide(tmp_path):
    (path := tmp_path / "their.tflite").write_bytes(content := Streaming(padding="SAME").file())
    theirs, graph = in_litert(content, FRAMES), import_foreign(read_foreign(content))
    assert graph.is_stateful
    for y in (wp_runtime.run(path, FRAMES).rows, predict(graph, [FRAMES.reshape(-1, 2, 3)])[0]):
        np.testing.assert_allclose(y, theirs, atol=1e-5)


def test_saved_files_with_delay_lines_keep_giving_their_outputs():
    fixture = FIXTURES / "format3/delay"
    stored = np.load(fixture.with_suffix(".npz"))
    converted = wp_convert.convert(fixture.with_suffix(".keras")).model
    for content in (fixture.with_suffix(".tflite").read_bytes(), converted):
        np.testing.assert_array_equal(wp_runtime.run(content, stored["x"]).rows, stored["codes"])


def test_a_variable_that_is_no_delay_line_is_refused():
    with pytest.raises(WeightPoolError, match="neither a delay line nor"):
        import_foreign(read_foreign(Streaming(feeds_back=True).file()))
