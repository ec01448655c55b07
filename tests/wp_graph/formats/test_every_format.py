"""What converts from one format converts from all three.

Each network is written in Keras, and as the nodes that an exporter writes. TensorFlow's converter
makes the .tflite. They stand side by side in one model, and Keras's outputs are the oracle.
"""

import keras
import numpy as np
import pytest
import tensorflow as tf
from keras import layers, ops
from onnx import TensorProto

import wp_keras as wp
from tests.fuzzers.onnx_graphs import Net, imported
from tests.fuzzers.originals import as_tflite
from tests.helpers.support import assert_converts
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.layouts import with_channels_first, with_channels_last
from wp_graph.executor import predict
from wp_graph.formats.loading import import_foreign
from wp_graph.formats.tflite import read_foreign, read_model
from wp_graph.meanings import task_of
from wp_keras.copying import float_model_and_graph
from wp_keras.graphs.exporting import to_keras
from wp_keras.graphs.importing import graph_of

SHAPE, END = (4, 6, 12), 99
RNG = np.random.default_rng(0)
TABLE, TOKEN, MATRIX, ROW = (
    RNG.normal(size=shape).astype("float32") for shape in (SHAPE, (1, 1, 6, 12), (12, 5), (12,))
)


@keras.saving.register_keras_serializable()
class WithToken(layers.Layer):
    def call(self, x):
        return ops.concatenate([ops.tile(TOKEN, (ops.shape(x)[0], 1, 1, 1)), x], axis=1)


def channels_first(n, x, kind, *inputs, **options):
    y = getattr(n, kind)(n.Transpose(x, perm=[0, 3, 1, 2]), *inputs, **options)
    return n.Transpose(y, perm=[0, 2, 3, 1])


def shuffled(x):
    blocks = ops.transpose(ops.reshape(x, (-1, 4, 6, 3, 2, 2)), (0, 1, 4, 2, 5, 3))
    return ops.reshape(blocks, (-1, 8, 12, 3))


def padding(*amounts):
    return np.transpose([(0, 0), *amounts, (0, 0)]).ravel()


NETWORKS = {
    "sqrt": (lambda x: ops.sqrt(ops.relu(x)), lambda n, x: n.Sqrt(n.Relu(x))),
    "log": (lambda x: ops.log(ops.abs(x) + 1), lambda n, x: n.Log(n.Add(n.Abs(x), 1.0))),
    "mish": (layers.Activation("mish"), lambda n, x: n.Mul(x, n.Tanh(n.Softplus(x)))),
    "softplus": (lambda x: ops.softplus(-x), lambda n, x: n.Log(n.Add(n.Exp(n.Neg(x)), 1.0))),
    "softsign": (layers.Activation("softsign"), lambda n, x: n.Softsign(x)),
    "selu": (lambda x: ops.selu(x * 0.5), lambda n, x: n.Selu(n.Mul(x, 0.5))),
    "elu": (layers.ELU(0.5), lambda n, x: n.Elu(x, alpha=0.5)),
    "sine": (lambda x: ops.sin(x) * ops.cos(x), lambda n, x: n.Mul(n.Sin(x), n.Cos(x))),
    "cube": (lambda x: ops.tanh(x) ** 3, lambda n, x: n.Pow(n.Tanh(x), 3.0)),
    "clip": (lambda x: ops.clip(x, -1, 0.5), lambda n, x: n.Clip(x, -1.0, 0.5)),
    "choice": (
        lambda x: ops.where(x >= 0.5, x, ops.sigmoid(x)),
        lambda n, x: n.Where(n.GreaterOrEqual(x, 0.5), x, n.Sigmoid(x)),
    ),
    "floors": (lambda x: ops.maximum(x, ROW), lambda n, x: n.Max(x, ROW)),
    "quotient": (
        lambda x: x / (ops.sigmoid(x[..., :1]) + 1),
        lambda n, x: n.Div(x, n.Add(n.Sigmoid(n.Slice(x, [0], [1], [3])), 1.0)),
    ),
    "positions": (lambda x: x + TABLE, lambda n, x: n.Add(x, TABLE)),
    "gains": (lambda x: x * TABLE[0], lambda n, x: n.Mul(x, TABLE[0])),
    "token": (WithToken(), lambda n, x: n.Concat(TOKEN, x, axis=1)),
    "product": (lambda x: x @ MATRIX, lambda n, x: n.MatMul(x, MATRIX)),
    "mean": (lambda x: ops.mean(x, (1, 3)), lambda n, x: n.ReduceMean(x, [1, 3], keepdims=0)),
    "length": (lambda x: ops.norm(x, axis=2), lambda n, x: n.ReduceL2(x, [2], keepdims=0)),
    "spread": (
        lambda x: ops.std(x, 2, True),
        lambda n, x: n.Div(n.ReduceL2(n.Sub(x, n.ReduceMean(x, [2])), [2]), 6**0.5),
    ),
    "total": (lambda x: ops.sum(x, (1, 2, 3)), lambda n, x: n.ReduceSum(n.Flatten(x), [1])),
    "least": (lambda x: ops.min(x, 2, True), lambda n, x: n.ReduceMin(x, [2])),
    "softmax": (layers.Softmax(1), lambda n, x: n.Softmax(x, axis=1)),
    "last": (lambda x: x[:, -1], lambda n, x: n.Gather(x, -1, axis=1)),
    "steps": (
        lambda x: x[:, 1::2, ::3, 1::4],
        lambda n, x: n.Slice(x, [1, 0, 1], [END] * 3, [1, 2, 3], [2, 3, 4]),
    ),
    "backwards": (lambda x: x[:, :, ::-1], lambda n, x: n.Slice(x, [-1], [-END], [2], [-1])),
    "picks": (
        lambda x: ops.take(x, [7, 0, 2, 4], 3),
        lambda n, x: n.Gather(x, [7, 0, 2, 4], axis=3),
    ),
    "halves": (
        lambda x: ops.multiply(*ops.split(x, 2, -1)),
        lambda n, x: n.Mul(*n.Split(x, axis=-1, num_outputs=2, outputs=2)),
    ),
    "repeated": (
        lambda x: layers.RepeatVector(3)(x[:, 0, 0]),
        lambda n, x: n.Tile(n.Gather(n.Gather(x, 0, axis=1), [0], axis=1), [1, 3, 1]),
    ),
    "mirrored": (
        lambda x: ops.pad(x, [(0, 0), (1, 2), (2, 0), (0, 0)], "reflect"),
        lambda n, x: n.Pad(x, padding((1, 2), (2, 0)), mode="reflect"),
    ),
    "filled": (
        lambda x: ops.pad(x, [(0, 0), (1, 0), (0, 1), (0, 0)], constant_values=2.0),
        lambda n, x: n.Pad(x, padding((1, 0), (0, 1)), 2.0),
    ),
    "to_space": (
        lambda x: ops.depth_to_space(x, 2),
        lambda n, x: channels_first(n, x, "DepthToSpace", blocksize=2),
    ),
    "to_depth": (
        lambda x: ops.space_to_depth(x, 2),
        lambda n, x: channels_first(n, x, "SpaceToDepth", blocksize=2),
    ),
    "shuffled": (
        shuffled,
        lambda n, x: channels_first(n, x, "DepthToSpace", blocksize=2, mode="CRD"),
    ),
    "enlarged": (
        layers.Resizing(8, 18, "nearest"),
        lambda n, x: channels_first(
            n,
            x,
            "Resize",
            "",
            [1.0, 1, 2, 3],
            nearest_mode="floor",
            coordinate_transformation_mode="tf_half_pixel_for_nn",
        ),
    ),
}
X = RNG.normal(size=(32, *SHAPE)).astype("float32")


@pytest.fixture(scope="module")
def model():
    x = keras.Input(SHAPE)
    ends = [layers.Identity(name=f"{name}_")(build(x)) for name, (build, _) in NETWORKS.items()]
    return keras.Model(x, ends)


def in_onnx(net):
    return [build(net, "x") for _, build in NETWORKS.values()]


def from_keras(model, nodes, folder):
    model.save(path := folder / "model.keras")
    return float_model_and_graph(wp.load_model(path))[1]


def from_tflite(model, nodes, folder):
    return import_foreign(read_foreign(as_tflite(model, ["float"])[0]))


def from_onnx(model, nodes, folder):
    net = Net(SHAPE)
    return imported(net.save(*nodes(net), path=folder / "model.onnx"))


every_format = pytest.mark.parametrize("read", [from_keras, from_tflite, from_onnx])


@every_format
def test_each_network_is_imported_and_becomes_a_keras_model_of_the_same_ops(read, model, tmp_path):
    graph = read(model, in_onnx, tmp_path)
    again, layout = graph_of(to_keras(graph)), task_of(graph).channels_first
    assert sorted(op.kind for op in again.operators) == sorted(op.kind for op in graph.operators)
    outputs = with_channels_first(
        predict(again, with_channels_last([X], layout.inputs)), layout.outputs
    )
    for name, ours, theirs in zip(NETWORKS, outputs, model(X), strict=True):
        np.testing.assert_allclose(
            ours, theirs[:, None] if theirs.ndim == 1 else theirs, atol=1e-4, err_msg=name
        )
    for name in ("mish", "softplus", "sine", "selu", "choice"):
        op = graph.maker(graph.outputs[[*NETWORKS].index(name)])
        assert (op.kind, op.source) == ("CURVE", graph.inputs[0]), name


def test_each_is_saved_and_has_the_bytes_of_tflm_on_a_core(model, tmp_path):
    wp.cluster(pooled := wp.pool_model(model, pool_dense=True, terms=4), X)
    pooled.save(path := tmp_path / "pooled.keras")
    operators = read_model(assert_converts(wp.load_model(path), [X]).model).operators
    constants = [
        op.inputs[1].nbytes for op in operators if op.kind == "ADD" and len(op.sources) == 1
    ]
    assert sorted(constants) == [TABLE.size, TABLE.size + TOKEN.size]  # a byte for each value


@every_format
@pytest.mark.parametrize("gives_both", [False, True])
def test_a_last_argmax_gives_the_scores_once(read, gives_both, tmp_path, monkeypatch):
    # TensorFlow's converter cannot write Keras's own, which looks at the sign of a zero.
    monkeypatch.setattr("keras.src.ops.numpy.Argmax.call", lambda op, x: tf.argmax(x, op.axis))

    def nodes(n):
        scores = n.MatMul("x", MATRIX)
        classes = n.Cast(n.ArgMax(scores, axis=-1, keepdims=0), to=TensorProto.UINT8)
        return [classes, n.Identity(scores)][: 1 + gives_both]

    scores = (x := keras.Input(SHAPE)) @ MATRIX
    model = keras.Model(x, [ops.cast(ops.argmax(scores, -1), "uint8"), scores][: 1 + gives_both])
    with pytest.warns(WeightPoolWarning, match="gives the scores"):
        [ours] = predict(read(model, nodes, tmp_path), [X])
    np.testing.assert_allclose(ours, X @ MATRIX, atol=1e-4)


@every_format
def test_a_refusal_names_every_op_with_its_own_cause(read, tmp_path):
    def nodes(n):
        shrunk = channels_first(n, n.Floor("x"), "Resize", "", [1, 1, 0.5, 0.5])
        return [n.Ceil(n.Relu(n.Floor(shrunk)))]

    shrunk = layers.Resizing(2, 3)(ops.floor(x := keras.Input(SHAPE)))
    with pytest.raises(WeightPoolError) as refusal:
        read(keras.Model(x, ops.ceil(ops.relu(ops.floor(shrunk)))), nodes, tmp_path)
    first, second, third = str(refusal.value).lower().split("nor can")
    assert "floor" in first and "resiz" in second and "whole factors" in second and "ceil" in third
