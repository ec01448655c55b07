"""Models whose time does not lie within one sample are refused, with that cause."""

import keras
import numpy as np
import pytest
from keras import layers

import wp_keras as wp
from tests.fuzzers.onnx_graphs import Net, imported
from tests.fuzzers.originals import as_tflite
from wp_common import WeightPoolError
from wp_compress import compress
from wp_graph.recurrence.fed_back import require_no_fed_back_state
from wp_keras.graphs.importing import graph_of

RNG = np.random.default_rng(0)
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


def test_a_recurrent_node_that_is_handed_its_state_is_refused():
    net = Net((1, 6))
    state = net.Slice("x", [0], [4], [2])
    with pytest.raises(WeightPoolError, match="its state is computed or fed back"):
        imported(net.save(with_gru(net, "x", "", "", state)))


def cell(units=8, activation="tanh", has_answer=True, name="h"):
    x, h = keras.Input((3,)), keras.Input((units,), name=name)
    new = layers.Dense(units, activation)(layers.Concatenate()([x, h]))
    return keras.Model([x, h], [layers.Dense(1)(new), new] if has_answer else new)


@pytest.mark.parametrize(
    "options",
    [{}, {"has_answer": False}, {"activation": "relu"}, {"units": 3, "name": "state_in"}],
    ids=str,
)
def test_a_cell_is_refused_by_its_form(options):
    with pytest.raises(WeightPoolError, match=FED_BACK):
        wp.pool_model(cell(**options))


def test_so_is_its_tflite_file(tmp_path):
    x = [RNG.normal(size=(40, size)).astype("float32") for size in (3, 8)]
    (tmp_path / "cell.tflite").write_bytes(*as_tflite(cell(), ["float"], x))
    with pytest.raises(WeightPoolError, match=FED_BACK):
        compress("cell.tflite", dict(zip(["x0", "x1"], x, strict=True)))


def test_the_data_shows_a_state_that_the_form_does_not():
    model = cell(3, None, has_answer=False)
    x, others = RNG.normal(size=(2, 20, 3)).astype("float32")
    states = np.zeros_like(x)
    require_no_fed_back_state(graph := graph_of(model), [x, others])
    for step in range(19):
        states[step + 1] = model([x[step, None], states[step, None]])[0]
    for given in (states, 0 * states):
        with pytest.raises(WeightPoolError, match=f"Input 'h' {FED_BACK}"):
            require_no_fed_back_state(graph, [x, given])
