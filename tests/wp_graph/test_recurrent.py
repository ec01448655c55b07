"""Recurrent layers, against Keras's own and against TFLM on the loop of builtin ops."""

import itertools

import keras
import numpy as np
import pytest
import tensorflow as tf
import tf_keras
from keras import layers

import wp_compress
import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks import harness, synthetic
from tests.helpers import FIXTURES
from tests.helpers.support import assert_works, chain, inputs_for, op_kinds
from tests.helpers.sweep import assert_on_all_cores
from wp_common import WeightPoolError
from wp_convert.emit.tflm_source import tflm_header
from wp_convert.options import Options
from wp_convert.schedule.plan import make_plan
from wp_graph import executor
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.passes.calibration import calibrate
from wp_graph.passes.quantizing import twin_of
from wp_graph.recurrence.cells import BLOCKS, CURVES, GATES, Cell
from wp_graph.storing import as_stored
from wp_keras.copying import float_model_and_graph
from wp_keras.graphs.exporting import to_keras
from wp_runtime.host import run_in_executor, run_in_tflm

FIXTURE = FIXTURES / "format3/recurrent"
CELLS = [Cell(*each) for each in itertools.product(BLOCKS, CURVES, GATES)]


def with_biases(model):
    """Keras starts them at zero, which would hide one in the wrong place."""
    rng = np.random.default_rng(0)
    model.set_weights([w + rng.normal(0, 0.1, w.shape) for w in model.get_weights()])
    return model


def test_every_cell_gives_the_bytes_of_tflm_in_the_executor_and_on_every_core():
    rng, programs, expected = np.random.default_rng(0), [], []
    usual = zip(CELLS, itertools.cycle([0, 3, 16, 0, 9]), itertools.repeat(0))
    saturating = [(cell, 9, 300) for cell in CELLS if cell.curve == "tanh"]
    for cell, features, spread in (*usual, *saturating):
        units = int(rng.choice([16, *rng.integers(6 if spread else 1, 20, 3)]))
        graph = synthetic.recurrent_layer(rng, 30, units, cell, features, spread, Sequences=True)
        [x], content = synthetic.random_inputs(rng, graph, 3), write_model(graph)
        x[0] = np.where(x[0, :, :1] < 0, -128, 127)  # held so, it takes every state to its end
        if spread:  # most of its steps saturate, and the faint ones between them do not
            x[1, ..., ::2, :] = graph.inputs[0].zero_point - (x[1, ..., ::2, :] & 1)
        [y] = run_in_tflm(content, [x])
        assert len(np.unique(y)) > 8
        np.testing.assert_array_equal(run_in_executor(read_model(content), [x])[0], y)
        programs += [harness.standalone(graph, [x[n : n + 1]]) for n in (0, 1)]
        expected += [y[:1], y[1:2]]
    assert_on_all_cores(programs, expected)


@pytest.mark.parametrize("kind", BLOCKS)
def test_a_stateful_layer_carries_its_state_as_tflms_variables_do(kind):
    rng = np.random.default_rng(1)
    for steps, sequences in ((1, False), (3, False), (3, True)):
        options = {"Sequences": sequences, "Stateful": True}
        graph = synthetic.recurrent_layer(rng, steps, 6, Cell(kind), 5 * sequences, **options)
        x = [np.repeat(synthetic.random_inputs(rng, graph, 150)[0], 2, 0)]
        [y] = run_in_tflm(content := write_model(graph), x)
        assert (y[::2] != y[1::2]).any()
        np.testing.assert_array_equal(run_in_executor(read_model(content), x)[0], y)


def test_a_loop_that_was_altered_is_not_taken_for_a_recurrence():
    graph = as_stored(synthetic.recurrent_layer(np.random.default_rng(0), 4, 4, Cell("gru")))
    assert op_kinds(write_model(graph, metadata=False)) == ["RECURRENT"]
    next(
        op for op in graph.operators[1].subgraphs[1].operators if op.kind == "SUB"
    ).inputs.reverse()
    altered = read_model(write_model(graph, metadata=False))
    with pytest.raises(WeightPoolError, match="never writes"):
        run_in_executor(altered, synthetic.random_inputs(np.random.default_rng(0), altered))


def stacks(of):
    sequences = {"return_sequences": True}
    return [
        [of.LSTM(5, dropout=0.2, **sequences), of.GRU(6, **sequences), of.SimpleRNN(3)],
        [of.GRU(5, reset_after=False, recurrent_activation="hard_sigmoid", activation=None)],
        [of.LSTM(4, "relu", "hard_sigmoid", use_bias=False, go_backwards=True, **sequences)],
        [of.Bidirectional(of.GRU(3, **sequences)), of.Bidirectional(of.LSTM(4), "ave")],
        [of.RNN([of.SimpleRNNCell(4, "relu"), of.GRUCell(5)])],
    ]


@pytest.mark.parametrize("number", range(5))
@pytest.mark.parametrize("version", [keras, tf_keras], ids=["keras3", "keras2"])
def test_saved_layers_follow_keras_in_float_and_in_int8(version, number, tmp_path):
    keras.utils.set_random_seed(number)
    model = with_biases(
        version.Sequential([version.Input((7, 4)), *stacks(version.layers)[number]])
    )
    model.save(path := str(tmp_path / f"model.{'h5' if number % 2 else 'keras'}"))
    x = np.random.default_rng(0).normal(size=(64, 7, 4)).astype("float32")
    wanted, (_, graph) = np.array(model(x)), float_model_and_graph(wp.load_model(path))
    np.testing.assert_allclose(executor.predict(graph, [x])[0], wanted, atol=1e-4)
    calibrate(graph, [x])
    twin = twin_of(graph)
    [y] = run_in_tflm(write_model(twin), [twin.inputs[0].quantized(x)])
    assert np.std(twin.outputs[0].dequantized(y) - wanted) < 0.05 * wanted.std()


def test_a_graph_is_the_same_in_keras():
    model = with_biases(chain((7, 4), layers.Bidirectional(layers.GRU(3, return_sequences=True))))
    [x] = inputs_for(model)
    (graph := float_model_and_graph(model)[1]).output_names = ("y",)
    np.testing.assert_allclose(to_keras(graph)(x), model(x), atol=1e-5)


def test_it_pools_trains_saves_and_converts(tmp_path):
    keras.utils.set_random_seed(0)
    both_ways = layers.Bidirectional(layers.LSTM(4, return_sequences=True), name="both")
    model = chain((6, 8), both_ways, layers.GRU(8), layers.Dense(3))
    conversion = assert_works(model, tmp_path, pool_dense=True, terms=3, keep_int8=["both"])
    kinds, graph = op_kinds(conversion.model), read_model(conversion.model)
    assert [kinds.count(kind) for kind in ("WP_CONV", "RECURRENT", "REVERSE")] == [2, 3, 2]
    x = synthetic.random_inputs(np.random.default_rng(0), graph)
    run_in_tflm(conversion.model, x, arena_bytes=conversion.report.tflm_arena_bytes)
    assert "AddLogistic()" in tflm_header(graph, conversion.model, 0)  # which only a loop has


def test_the_files_of_format_3_still_give_their_bytes():
    stored = np.load(FIXTURE.with_suffix(".npz"))
    converted = wp_convert.convert(FIXTURE.with_suffix(".keras")).model
    for content in (FIXTURE.with_suffix(".tflite").read_bytes(), converted):
        np.testing.assert_array_equal(wp_runtime.run(content, stored["x"]).rows, stored["codes"])
        assert op_kinds(content).count("RECURRENT") == 3


def stateful(version):
    of, options = version.layers, {"stateful": True}
    stack = [of.LSTM(8, return_sequences=True, **options), of.GRU(6, **options), of.Dense(2)]
    version.utils.set_random_seed(0)
    return with_biases(version.Sequential([version.Input((2, 8), 3), *stack]))


def in_order(model, frames):
    """Keras's answers, from the first of its three streams."""
    call = tf.function(model)
    return np.array([call(np.stack([x] * 3))[0] for x in frames.reshape(-1, 2, 8)])


FRAMES = np.random.default_rng(0).normal(size=(1200, 8)).astype("float32")


def test_a_stateful_model_takes_a_recording_and_answers_through_net_push(tmp_path):
    model = stateful(keras)
    with pytest.raises(WeightPoolError, match="cannot be fine-tuned"):
        wp_compress.compress(model, FRAMES, epochs=1)
    result = wp_compress.compress(model, FRAMES, board="cortex-m4")
    assert result.verdict.estimate.loss < 1
    wanted, content = in_order(model, FRAMES), result.conversion.model
    on_host = wp_runtime.run(content, FRAMES)
    assert np.var(on_host.real_outputs[0] - wanted) < 0.01 * wanted.var(axis=0).mean()
    on_core = wp_runtime.run(content, FRAMES, on="cortex-m4", limit=40)
    np.testing.assert_array_equal(
        on_core.rows, wp_runtime.run(result.conversion.twin, FRAMES).rows[:40]
    )
    result.pooled.save(path := tmp_path / "pooled.keras")
    again = wp_convert.convert(path, board="cortex-m4").model
    np.testing.assert_array_equal(wp_runtime.run(again, FRAMES).rows, on_host.rows)


def test_a_stateful_model_of_keras_2_is_read_and_keeps_its_own_state():
    model = stateful(tf_keras)
    wanted, held = in_order(model, FRAMES[:20]), np.array(model.layers[1].states[0])
    [ours] = executor.predict(float_model_and_graph(model)[1], [FRAMES[:20].reshape(-1, 2, 8)])
    np.testing.assert_allclose(ours, wanted, atol=1e-5)
    np.testing.assert_array_equal(model.layers[1].states[0], held)


def test_neither_the_file_nor_the_flash_grows_with_the_steps():
    def sizes(steps):
        rng = np.random.default_rng(0)
        graph = synthetic.recurrent_layer(rng, steps, 8, Cell("lstm"), Sequences=True)
        plan = make_plan(graph, {}, Options("cortex-m4"))
        return len(write_model(graph)), plan.flash_bytes

    assert sizes(5) == sizes(300)


def test_a_detector_that_was_calibrated_on_no_hit_can_still_fire():
    model = chain((1,), layers.Dense(1, "sigmoid"))
    model.set_weights([np.full((1, 1), 20.0), np.zeros(1)])
    x = np.linspace(-2, 0.3, 500, dtype="float32")[:, None]
    calibrate(graph := float_model_and_graph(model)[1], [x[x[:, 0] < -0.1]])
    graph.inputs[0].range = (-2.0, 0.3)
    np.testing.assert_allclose(executor.predict(twin_of(graph), [x])[0], model(x), atol=0.04)


def with_state(layer):
    x = keras.Input((5, 4))
    return keras.Model(x, layer(x, initial_state=layers.Dense(4)(layers.Flatten()(x))))


def with_outputs(layer):
    x = keras.Input((5, 4))
    return keras.Model(x, layer(x)[2])


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: chain((5, 4), layers.LSTM(4, "softsign", name="it")), "activation is softsign"),
        (lambda: chain((5, 4), layers.GRU(4, "tanh", "relu", name="it")), "recurrent_activation"),
        (lambda: chain((5, 4), layers.Masking(name="it"), layers.GRU(4)), "Masking|mask"),
        (lambda: with_state(layers.GRU(4, name="it")), "not its own last one"),
        (lambda: with_outputs(layers.LSTM(4, return_state=True)), "cell state is read"),
        (lambda: chain((5, 4, 4), layers.ConvLSTM1D(4, 3, name="it")), "ConvLSTM1D"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(model, message):
    with pytest.raises(WeightPoolError, match=message):
        wp.pool_model(model(), pool_dense=True)


def test_a_state_that_grows_past_int16_is_refused():
    model = chain((40, 2), layers.SimpleRNN(2, None, name="growing"))
    model.set_weights([np.eye(2), 1.5 * np.eye(2), np.zeros(2)])
    calibrate(graph := float_model_and_graph(model)[1], inputs_for(model))
    with pytest.raises(WeightPoolError, match=r"'growing'.*int16 cannot hold"):
        twin_of(graph)
