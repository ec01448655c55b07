"""A state that the caller feeds back, against the model's own runtime along a sequence."""

import keras
import numpy as np
import onnx
import onnxruntime
import pytest
import tf_keras
from keras import layers

import wp_convert
import wp_keras as wp
import wp_runtime
from tests.fuzzers.onnx_graphs import Net, assert_like_onnx_runtime, imported
from tests.fuzzers.originals import as_tflite
from tests.wp_graph.test_recurrent import with_biases
from wp_common import WeightPoolError
from wp_compress import compress
from wp_compress.source_model import SourceModel
from wp_graph.executor import predict
from wp_keras.graphs.importing import graph_of

RNG = np.random.default_rng(0)
FRAMES = RNG.normal(size=(20, 6)).astype("float32")
FED_BACK = "seems to be a state that is fed back"


@pytest.fixture(autouse=True)
def _seeded_and_in_a_new_folder(tmp_path, monkeypatch):
    keras.utils.set_random_seed(0)
    monkeypatch.chdir(tmp_path)


def with_gru(net, x, *state):
    weights = net.weights(1, 12, 6), net.weights(1, 12, 4)
    return net.GRU(x, *weights, *state, outputs=2, hidden_size=4)[1]


@pytest.mark.parametrize("batch", [1, 5])
def test_time_on_a_free_first_axis_is_refused(batch):
    net = Net((batch, 6))
    with pytest.raises(WeightPoolError, match=r"time runs along.*batch_first=True"):
        imported(net.save(with_gru(net, net.Relu("x"))))


def test_one_step_of_a_free_batch_is_no_such_time():
    net = Net((6,))
    graph = imported(net.save(with_gru(net, net.Unsqueeze("x", [0]))))
    assert "RECURRENT" in [op.kind for op in graph.operators]


def test_an_lstm_node_may_have_relu():
    net = Net((5, 6))
    x, weights = net.Transpose("x", perm=[1, 0, 2]), [net.weights(1, 16, n) for n in (6, 4)]
    y = net.LSTM(x, *weights, outputs=2, hidden_size=4, activations=["Sigmoid", "Relu", "Relu"])[1]
    assert_like_onnx_runtime(net.save(y), net.samples())


def test_a_recurrent_node_that_starts_from_another_state_is_refused():
    net = Net((1, 6))
    path = net.save(with_gru(net, "x", "", "", net.Slice("x", [0], [4], [2])))
    with pytest.raises(WeightPoolError, match="not its own last one"):
        SourceModel.of(path, FRAMES)


def test_a_cell_state_that_is_read_is_refused():
    net = Net((6,))
    weights = net.weights(1, 16, 6), net.weights(1, 16, 4)
    path = net.save(net.LSTM(net.Unsqueeze("x", [0]), *weights, outputs=3, hidden_size=4)[2])
    with pytest.raises(WeightPoolError, match="cell state is read"):
        SourceModel.of(path, FRAMES)


def fed_back(call, shapes, x):
    """`call` takes a sample and the states, and gives the answer and the states."""
    states, answers = [np.zeros(shape, "float32") for shape in shapes], []
    for sample in x:
        answer, *states = call(sample[None], *map(np.array, states))
        answers.append(np.ravel(answer))
    return np.array(answers)


def in_onnx_runtime(path, shapes, x, **settings):
    session = onnxruntime.InferenceSession(path)
    names = [each.name for each in session.get_inputs()]
    return fed_back(lambda *a: session.run(None, dict(zip(names, a)) | settings), shapes, x)  # noqa: B905


def assert_follows(given, x, theirs, kinds):
    ours = x.reshape(-1, *given.graph.inputs[0].sample_shape)
    for [y] in (predict(given.graph, [ours]), given.outputs([ours])):
        np.testing.assert_allclose(y.reshape(theirs.shape), theirs, atol=1e-4)
    kept = [op for op in given.graph.operators if op.options.get("Stateful")]
    assert [op.options["Cell"].kind if "Cell" in op.options else "line" for op in kept] == kinds


def test_recurrent_nodes_show_their_state_even_if_it_is_packed():
    net = Net((6,))
    net.inputs.append(onnx.helper.make_tensor_value_info("packed", 1, (3, "batch", 4)))
    net.inputs.append(onnx.helper.make_tensor_value_info("rate", 7, ()))
    first, h, c = (net.Slice("packed", [n], [n + 1], [0]) for n in range(3))
    first = with_gru(net, net.Unsqueeze("x", [0]), "", "", first)
    weights = net.weights(1, 16, 4), net.weights(1, 16, 4), net.weights(1, 32)
    _, h, c = net.LSTM(first, *weights, "", h, c, outputs=3, hidden_size=4)
    path = net.save(net.Mul(h, net.Cast("rate", to=1)), net.Concat(first, h, c, axis=0))
    theirs = in_onnx_runtime(path, [(3, 1, 4)], FRAMES, rate=np.array(3))
    given = SourceModel.of(path, {"x": FRAMES, "rate": 3})
    assert_follows(given, FRAMES, theirs, ["gru_reset_before", "lstm"])
    assert given.graph.inputs[0].sample_shape == (1, 6)  # one frame
    in_keras = {op.output.name for op in graph_of(given.in_keras).operators}
    assert in_keras >= {op.output.name for op in given.graph.operators}  # by which it finds ranges
    with pytest.raises(WeightPoolError, match="'rate' is a setting"):
        SourceModel.of(path, FRAMES)


BLENDS = {
    "two products": lambda n, z, h, new: n.Add(n.Mul(z, h), n.Mul(n.Sub(1.0, z), new)),
    "the gate admits": lambda n, z, h, new: n.Add(n.Mul(n.Sub(1.0, z), h), n.Mul(new, z)),
    "from the new": lambda n, z, h, new: n.Add(n.Mul(n.Sub(h, new), z), new),
    "from the old": lambda n, z, h, new: n.Add(h, n.Mul(z, n.Sub(new, h))),
}


def written_gru(net, x, h, blend=BLENDS["from the new"]):
    z, r = net.Split(net.Sigmoid(net.linear(net.Concat(x, h, axis=1), 8, 10)), **HALVES)
    new = net.Tanh(net.Add(net.linear(x, 4, 6), net.Mul(r, net.linear(h, 4, 4))))
    return blend(net, z, h, new)


HALVES = {"outputs": 2, "num_outputs": 2, "axis": 1}


@pytest.mark.parametrize("blend", BLENDS)
def test_a_gru_that_is_written_out_is_known_in_each_form(blend):
    net = Net((6,), (4,))
    h = written_gru(net, "x", "x1", BLENDS[blend])
    path = net.save(net.linear(h, 2, 4), h)
    with pytest.raises(WeightPoolError, match=f"{FED_BACK}.*--state x1={h} .*--state none"):
        SourceModel.of(path, FRAMES)
    theirs = in_onnx_runtime(path, [(1, 4)], FRAMES)
    assert_follows(SourceModel.of(path, FRAMES, f"x1={h}"), FRAMES, theirs, ["gru"])


def test_a_signal_of_free_length_takes_that_of_the_data():
    net = Net((6,), (4,))
    h = written_gru(net, "x", "x1")
    model = onnx.load(path := net.save(net.Identity(h), h))
    model.graph.input[0].type.tensor_type.shape.dim[1].dim_param = "samples"
    onnx.save(model, path)
    theirs = in_onnx_runtime(path, [(1, 4)], FRAMES)
    assert_follows(SourceModel.of(path, FRAMES, f"x1={h}"), FRAMES, theirs, ["gru"])


def test_samples_that_were_fed_back_name_the_pair():
    net = Net((6,), (4,))
    h = written_gru(net, "x", "x1")
    path = net.save(net.Identity(h), h)
    theirs = in_onnx_runtime(path, [(1, 4)], FRAMES)
    data = {"x": FRAMES, "x1": np.vstack([0 * theirs[0], theirs[:-1]])}
    assert_follows(SourceModel.of(path, data), FRAMES, theirs, ["gru"])


@pytest.mark.parametrize("lag", [0, 2])
def test_zeros_or_recordings_that_take_turns_show_a_state_that_the_form_does_not(lag):
    model, states = cell(3, None, has_answer=False), np.zeros((len(FRAMES), 3), "float32")
    for step in range(lag, len(FRAMES)) if lag else ():
        states[step] = model([FRAMES[step - lag, None], states[step - lag, None]])[0]
    assert not SourceModel.of(model, {"x": FRAMES, "h": FRAMES[::-1, :3]}).graph.is_stateful
    with pytest.raises(WeightPoolError, match=f"Input 'h' {FED_BACK}"):
        SourceModel.of(model, {"x": FRAMES, "h": states})


def stepping_gru(steps=1):
    x, h = keras.Input((steps, 6), name="x"), keras.Input((4,), name="h")
    return keras.Model([x, h], layers.GRU(4)(x, initial_state=h))


@pytest.mark.parametrize("start", [np.ones((20, 4)), FRAMES[::-1, :4]], ids=["learnt", "context"])
def test_a_start_that_the_data_does_not_feed_back_is_not_taken_for_a_state(start):
    with pytest.raises(WeightPoolError, match="'h' is not what the sample before gave out"):
        SourceModel.of(stepping_gru(), {"x": FRAMES[:, None], "h": start})


@pytest.mark.filterwarnings("error::wp_common.WeightPoolWarning")
def test_a_recording_proves_the_budget_with_or_without_its_states_but_not_shuffled():
    model = stepping_gru(steps=None)
    x = np.sin(np.arange(800)[:, None] * np.linspace(0.05, 0.2, 6), dtype="f").reshape(-1, 2, 6)
    [y] = predict(SourceModel.of(model, x).graph, [x])
    data = [x, np.vstack([0 * y[0], y[:-1]])], None
    assert compress(model, data, terms=0).within_budget
    assert compress(stepping_gru(2), x.reshape(-1, 6), terms=0).within_budget
    with pytest.warns(match="unproven. No sample is like the one before"):
        compress(model, RNG.permutation(x), terms=0)


def test_caches_and_a_cell_run_on_every_core_with_the_bytes_of_tflm(tmp_path):
    net = Net((6, 2), (6, 3), (2, 9, 2), (4,))
    line = net.Concat("x1", "x", axis=2)
    y, caches = net.Relu(net.conv(line, 9, 6, 5)), []
    for cache in net.Split("x2", **HALVES):
        rows = net.Concat(net.Squeeze(cache, [1]), y, axis=2)
        caches.append(net.Unsqueeze(net.Slice(rows, [1], [3], [2]), [1]))
        y = net.Tanh(net.conv(rows, 9, 9, 3))
    h = written_gru(net, net.Relu(net.linear(net.Flatten(y), 6, 9)), "x3")
    ends = net.Slice(line, [2], [5], [2]), net.Concat(*caches, axis=1), h
    path = net.save(net.linear(h, 2, 4), *ends)
    with pytest.raises(WeightPoolError, match="--state x1=") as refusal:
        SourceModel.of(path, None)
    x = RNG.normal(size=(1000, 6, 2)).astype("float32")
    named = str(refusal.value).split("--state ")[1].split()[0]
    result = compress(path, x, state=named, board="cortex-m4", terms=0)
    theirs = in_onnx_runtime(path, [(1, *shape) for shape in net.shapes[1:]], x)
    in_tflm = wp_runtime.run(result.conversion.twin, x)
    assert np.var(in_tflm.real_outputs[0] - theirs) < 0.01 * theirs.var(axis=0).mean()
    result.pooled.save(saved := tmp_path / "pooled.keras")
    for model in (result.conversion.model, wp_convert.convert(saved).model):
        np.testing.assert_array_equal(wp_runtime.run(model, x).rows, in_tflm.rows)
    for core in ("cortex-m0plus", "cortex-m3", "cortex-m4", "cortex-m55", "rv32imc"):
        on_core = wp_runtime.run(result.conversion.model, x, on=core, limit=12)
        np.testing.assert_array_equal(on_core.rows, in_tflm.rows[:12])


def of_keras_layers(of=keras):
    layers = of.layers
    x, h, c, last = (of.Input(shape) for shape in ((2, 3), (5,), (5,), (4,)))
    y, *state = layers.LSTM(5, return_sequences=True, return_state=True)(x, initial_state=[h, c])
    y, [new] = layers.GRUCell(4)(layers.GlobalMaxPooling1D()(layers.Conv1D(3, 1)(y)), [last])
    return with_biases(of.Model([x, h, c, last], [layers.Dense(2)(y), *state, new]))


def test_the_layers_of_keras_2_show_their_state():
    model, x = of_keras_layers(tf_keras), FRAMES.reshape(-1, 2, 3)
    theirs = fed_back(lambda *given: model(list(given)), [(1, 5), (1, 5), (1, 4)], x)
    assert_follows(SourceModel.of(model, x), x, theirs, ["lstm", "gru"])


def test_keras_layers_show_their_state_and_so_does_their_tflite_file(tmp_path):
    model, x = of_keras_layers(), FRAMES.reshape(-1, 2, 3)
    theirs = fed_back(lambda *given: model(list(given)), [(1, 5), (1, 5), (1, 4)], x)
    assert_follows(SourceModel.of(model, x), x, theirs, ["lstm", "gru"])
    (path := tmp_path / "their.tflite").write_bytes(*as_tflite(model, ["float"]))
    with pytest.raises(WeightPoolError, match="not its own last one; check --state"):
        SourceModel.of(path, x, "x1=Identity_2,x2=Identity_1,x3=Identity_3")
    assert_follows(SourceModel.of(path, x, {"x3": "Identity_3"}), x, theirs, ["lstm", "gru"])


def test_a_cache_of_keras_is_kept_and_so_is_that_of_its_int8_file(tmp_path):
    x, cache = keras.Input((1, 6), name="x"), keras.Input((4, 8), name="past")
    rows = layers.Concatenate(1)([cache, layers.Conv1D(8, 1, activation="relu")(x)])
    y = layers.Conv1D(3, 3, dilation_rate=2)(rows)
    model = keras.Model([x, cache], [y, layers.Cropping1D((1, 0), name="kept")(rows)])
    frames = FRAMES[:, None]
    theirs = fed_back(lambda *given: model(list(given)), [(1, 4, 8)], frames)
    assert_follows(SourceModel.of(model, frames, "past=kept"), frames, theirs, ["line"])
    caches = np.zeros((len(frames), 4, 8), "float32")
    for step in range(1, len(frames)):
        caches[step] = model([frames[step - 1, None], caches[step - 1, None]])[1]
    [content] = as_tflite(model, ["int8"], [frames, caches])
    (path := tmp_path / "their.tflite").write_bytes(content)
    given = SourceModel.of(path, frames, "x1=Identity_1")
    for [y] in (predict(given.graph, [frames]), given.outputs([frames])):
        np.testing.assert_allclose(y.reshape(theirs.shape), theirs, atol=0.1)


def cell(units=8, activation="tanh", has_answer=True, name="h"):
    x, h = keras.Input((6,), name="x"), keras.Input((units,), name=name)
    new = layers.Dense(units, activation, name="new")(layers.Concatenate()([x, h]))
    return keras.Model([x, h], [layers.Dense(1)(new), new] if has_answer else new)


@pytest.mark.parametrize(
    "options",
    [{}, {"has_answer": False}, {"activation": "relu"}, {"units": 3, "name": "state_in"}],
    ids=str,
)
def test_a_likely_pair_is_refused_until_it_is_named(options):
    with pytest.raises(WeightPoolError, match=f"{FED_BACK}.*--state \\w+=new "):
        wp.pool_model(cell(**options))


def test_a_cell_of_keras_is_kept_or_left_as_the_user_says():
    model = cell(has_answer=False)
    theirs = fed_back(lambda *given: [model(list(given))] * 2, [(1, 8)], FRAMES)
    assert_follows(SourceModel.of(model, FRAMES, "h=new"), FRAMES, theirs, ["simple"])
    assert len(wp.pool_model(model, pool_dense=True, state="none").inputs) == 2


@pytest.mark.parametrize(
    ("model", "state", "message"),
    [
        (cell, "h=old", "one of the inputs x, h and one of the outputs .*new"),
        (cell, "x=new", "sizes differ"),
        (lambda: cell(activation="elu"), "h=new", "'h' is neither a delay line nor"),
    ],
)
def test_a_pair_that_cannot_be_kept_is_refused(model, state, message):
    with pytest.raises(WeightPoolError, match=message):
        wp.pool_model(model(), state=state)
