"""Each spelling of a normalization or of attention becomes one op, and computes what it did."""

import keras
import numpy as np
import pytest
import tf_keras
from keras import layers, ops

import wp_keras as wp
from tests.fuzzers.onnx_graphs import Net, assert_like_onnx_runtime, imported
from tests.fuzzers.originals import as_tflite
from wp_common import WeightPoolError
from wp_graph.executor import predict
from wp_graph.formats.loading import import_foreign
from wp_graph.formats.tflite import read_foreign
from wp_keras.copying import float_model_and_graph
from wp_keras.graphs.exporting import to_keras
from wp_keras.graphs.importing import graph_of
from wp_keras.loading.keras2 import to_keras3
from wp_keras.wrapper import wrappers_of

TOKENS, WIDTH, HEADS, DEPTH = 5, 12, 3, 4
RNG = np.random.default_rng(0)
GAINS, OFFSETS = RNG.normal(1, 0.3, (2, WIDTH))
X = RNG.normal(0.3, 1, (16, TOKENS, WIDTH)).astype("float32")
LEFT_OVER = {"MUL", "SUB", "MEAN", "AVERAGE_POOL_2D", "SOFTMAX", "TRANSPOSE", "CURVE"}


def kinds_of(graph):
    return [op.kind for op in graph.operators if op.kind != "RESHAPE"]


def assert_survives_keras(graph):
    again, x = graph_of(to_keras(graph)), [X.reshape(-1, *graph.inputs[0].sample_shape)]
    assert sorted(kinds_of(again)) == sorted(kinds_of(graph))
    for ours, theirs in zip(predict(again, x), predict(graph, x), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)


def mean(n, x, axis=-1):
    return n.ReduceMean(x, [axis])


def by_hand(n, x, axis=-1, shape=-1):
    """As PyTorch writes a layer norm before opset 17."""
    centred = n.Sub(x, mean(n, x, axis))
    y = n.Div(centred, n.Sqrt(n.Add(mean(n, n.Pow(centred, 2.0), axis), 0.01)))
    return n.Add(n.Mul(y, GAINS.reshape(shape)), OFFSETS.reshape(shape))


def from_moments(n, x):
    variance = n.Sub(mean(n, n.Mul(x, x)), n.Pow(centre := mean(n, x), 2.0))
    return n.Mul(n.Sub(x, centre), n.Pow(n.Add(variance, 0.01), -0.5))


def unbiased(n, x):
    centred = n.Sub(x, mean(n, x))
    variance = n.Div(n.ReduceSum(n.Mul(centred, centred), [-1]), WIDTH - 1.0)
    return n.Div(centred, n.Add(n.Sqrt(variance), 1e-6))


def rms_by_hand(n, x):
    return n.Mul(n.Mul(x, n.Reciprocal(n.Sqrt(n.Add(mean(n, n.Pow(x, 2.0)), 0.01)))), GAINS)


def pytorch_groups(n, x):
    sets = n.InstanceNormalization(n.Reshape(x, [0, 3, -1]), np.ones(3), np.zeros(3))
    return n.Add(n.Mul(n.Reshape(sets, n.Shape(x)), GAINS[:, None]), OFFSETS[:, None])


def channels_first(build):
    return lambda n, x: n.Transpose(build(n, n.Transpose(x, perm=[0, 2, 1])), perm=[0, 2, 1])


ONNX_NORMS = {
    "layer": lambda n, x: n.LayerNormalization(x, GAINS, OFFSETS, epsilon=0.1),
    "two_axes": lambda n, x: n.LayerNormalization(x, X[0], axis=1),
    "rms": lambda n, x: n.RMSNormalization(x, GAINS),
    "by_hand": by_hand,
    "from_moments": from_moments,
    "unbiased": unbiased,
    "rms_by_hand": rms_by_hand,
    "of_channels": channels_first(lambda n, x: by_hand(n, x, 1, (-1, 1))),
    "groups": channels_first(lambda n, x: n.GroupNormalization(x, GAINS, OFFSETS, num_groups=4)),
    "instances": channels_first(lambda n, x: n.InstanceNormalization(x, GAINS, OFFSETS)),
    "pytorch_groups": channels_first(pytorch_groups),
}


def linear(n, x, units=WIDTH):
    return n.Add(n.MatMul(x, n.weights(units, WIDTH).T), n.weights(units))


def test_each_onnx_normalization_is_one_op(tmp_path):
    n = Net(X.shape[1:], opset=23)
    x = linear(n, "x")
    path = n.save(*(build(n, x) for build in ONNX_NORMS.values()), path=tmp_path / "m.onnx")
    graph = assert_like_onnx_runtime(path, [X])
    assert kinds_of(graph) == ["FULLY_CONNECTED", *["NORMALIZATION"] * len(ONNX_NORMS)]
    assert_survives_keras(graph)


def test_what_only_looks_like_a_normalization_keeps_its_own_ops(tmp_path):
    n = Net(X.shape[1:])
    centred = n.Sub("x", mean(n, "x"))
    y = n.Div(centred, n.Add(n.Sqrt(mean(n, n.Mul(centred, centred))), 0.05))
    graph = assert_like_onnx_runtime(n.save(y, path=tmp_path / "m.onnx"), [X])
    assert "NORMALIZATION" not in kinds_of(graph)


def test_a_limit_that_only_an_outlier_meets_is_kept(tmp_path):
    n = Net((256,))
    y = n.Mul(n.Clip(from_moments(n, "x"), -8.0, 8.0), 2.0)
    outlier = np.eye(256, dtype="float32")[7:8] * 100
    graph = assert_like_onnx_runtime(n.save(y, path=tmp_path / "m.onnx"), [outlier])
    assert "NORMALIZATION" in kinds_of(graph)


def heads_of(n, x, order=(0, 2, 1, 3)):
    return n.Transpose(n.Reshape(linear(n, x), [1, -1, HEADS, DEPTH]), perm=order)


def merged(n, y):
    return n.Reshape(n.Transpose(y, perm=[0, 2, 1, 3]), [1, -1, WIDTH])


def attention_by_hand(n, x, mask=0.0):
    scores = n.Div(n.MatMul(heads_of(n, x), heads_of(n, x, (0, 2, 3, 1))), 2.0)
    return merged(n, n.MatMul(n.Softmax(n.Add(scores, mask)), heads_of(n, x)))


def from_one_projection(n, x):
    """With the scale on both sides, as PyTorch writes scaled_dot_product_attention."""
    three = n.Reshape(linear(n, x, 3 * WIDTH), [1, TOKENS, 3, HEADS, DEPTH])
    three = n.Transpose(three, perm=[2, 0, 3, 1, 4])
    queries, keys, values = (n.Gather(three, number) for number in range(3))
    scores = n.MatMul(n.Mul(queries, 0.7), n.Mul(n.Transpose(keys, perm=[0, 1, 3, 2]), 0.7))
    return merged(n, n.MatMul(n.Softmax(scores), values))


def by_einsum(n, x):
    q, k, v = (n.Einsum(x, n.weights(WIDTH, HEADS, DEPTH), equation="abc,cde->abde") for _ in "qkv")
    weights = n.Softmax(n.Einsum(k, q, equation="aecd,abcd->acbe"))
    return n.Reshape(n.Einsum(weights, v, equation="...cbe,...ecd->...bcd"), [1, -1, WIDTH])


def one_head_across(n, x):
    keys = n.Transpose(linear(n, x), perm=[0, 2, 1])
    return n.MatMul(n.Softmax(n.MatMul(n.Slice(x, [0], [2], [1]), keys)), x)


ONNX_ATTENTION = {
    "by_hand": attention_by_hand,
    "from_one_projection": from_one_projection,
    "by_einsum": by_einsum,
    "one_head_across": one_head_across,
    "node": lambda n, x: merged(n, n.Attention(*(heads_of(n, x) for _ in "qkv"))),
    "flat_node": lambda n, x: n.Attention(x, x, x, q_num_heads=2, kv_num_heads=2, scale=0.3),
}


def test_each_onnx_attention_is_one_op_with_no_transposes(tmp_path):
    n = Net(X.shape[1:], opset=23)
    x = linear(n, "x")
    outputs = [linear(n, build(n, x)) for build in ONNX_ATTENTION.values()]
    graph = assert_like_onnx_runtime(n.save(*outputs, path=tmp_path / "m.onnx"), [X])
    assert kinds_of(graph).count("ATTENTION") == len(ONNX_ATTENTION)
    assert not LEFT_OVER.intersection(kinds_of(graph))
    assert_survives_keras(graph)


def test_a_softmax_may_weigh_the_tokens_for_an_average(tmp_path):
    n = Net(X.shape[1:])
    weights = n.Softmax(linear(n, x := linear(n, "x"), 1), axis=1)
    y = n.MatMul(n.Transpose(weights, perm=[0, 2, 1]), x)
    graph = assert_like_onnx_runtime(n.save(y, path=tmp_path / "m.onnx"), [X])
    assert kinds_of(graph)[-1] == "ATTENTION"
    assert_survives_keras(graph)


@pytest.mark.parametrize(
    "build",
    [
        lambda n, x: attention_by_hand(n, x, np.triu(np.full((TOKENS, TOKENS), -1e9), 1)),
        lambda n, x: n.Attention(x, x, x, q_num_heads=2, kv_num_heads=2, is_causal=1),
        lambda n, x: n.MatMul(x, n.Transpose(x, perm=[0, 2, 1])),
    ],
)
def test_a_mask_or_another_product_is_refused(build, tmp_path):
    n = Net(X.shape[1:], opset=23)
    with pytest.raises(WeightPoolError, match="mask"):
        imported(n.save(build(n, linear(n, "x")), path=tmp_path / "m.onnx"))


class NormByHand(layers.Layer):
    def call(self, x):
        centred = x - ops.mean(x, -1, True)
        return centred / ops.sqrt(ops.mean(ops.square(centred), -1, True) + 0.01) * GAINS


class AttentionByHand(layers.Layer):
    def call(self, x):
        x = ops.transpose(ops.reshape(x, (-1, TOKENS, HEADS, DEPTH)), (0, 2, 1, 3))
        y = ops.matmul(ops.softmax(ops.matmul(x * 0.5, ops.swapaxes(x, 2, 3))), x)
        return ops.reshape(ops.transpose(y, (0, 2, 1, 3)), (-1, TOKENS, WIDTH))


def side_by_side(library):
    """With so many normalizations, and so many attentions."""
    own, x = library.layers, library.Input(X.shape[1:])
    norms = [own.LayerNormalization(), own.LayerNormalization([1, 2], 0.1, scale=False)]
    norms += [own.GroupNormalization(3), own.GroupNormalization(-1), own.GroupNormalization(1)]
    short = own.Cropping1D(1)(x)
    attended = [
        own.MultiHeadAttention(HEADS, DEPTH, dropout=0.1)(x, x),
        own.MultiHeadAttention(2, 3, 5, use_bias=False, output_shape=7)(query=short, value=x),
        own.MultiHeadAttention(1, 4)(x, short, key=own.ReLU()(short)),
    ]
    if library is keras:
        norms += [own.RMSNormalization(), NormByHand()]
        attended.append(AttentionByHand()(x))
    spread = own.EinsumDense("abc,cde->abde", (TOKENS, 2, 3), "relu", "de")(x)
    model = library.Model(x, [*(norm(x) for norm in norms), *attended, spread])
    rng = np.random.default_rng(1)
    model.set_weights([rng.normal(0, 0.4, each.shape) for each in model.get_weights()])
    return model, len(norms), len(attended)


@pytest.mark.parametrize("library", [keras, tf_keras])
def test_the_layers_of_keras_are_one_op_each_and_so_are_they_in_a_tflite(library):
    model, norms, attentions = side_by_side(library)
    wanted = [np.asarray(y) for y in model(X)]
    files = [read_foreign(each) for each in as_tflite(model, ["float", "int8"], [X])]
    graphs = [float_model_and_graph(to_keras3(model))[1], *map(import_foreign, files)]
    for graph, tolerance in zip(graphs, (1e-4, 1e-4, 0.05), strict=True):
        kinds = kinds_of(graph)
        assert (kinds.count("NORMALIZATION"), kinds.count("ATTENTION")) == (norms, attentions)
        # In an int8 file a clip may stand between two transposes that would cancel.
        assert LEFT_OVER.intersection(kinds) <= ({"TRANSPOSE"} if "CLIP" in kinds else set())
        for ours, theirs in zip(predict(graph, [X]), wanted, strict=True):
            assert np.abs(ours - theirs).mean() < tolerance * np.abs(theirs).max()


def test_attention_over_an_image_and_an_einsum_dense_are_known_by_their_names():
    x = keras.Input((3, 4, 8))
    y = layers.MultiHeadAttention(2, 4, name="looks")(x, x)
    model = keras.Model(x, layers.EinsumDense("...c,cd->...d", 8, "relu", "d", name="mixes")(y))
    pooled = wp.pool_model(model, pool_dense=True, keep_int8=["looks"], terms={"mixes": 2})
    assert [len(each.coefficients) for each in wrappers_of(pooled)] == [2]


@pytest.mark.parametrize("option", ["use_causal_mask", "return_attention_scores"])
def test_keras_attention_with_a_mask_or_with_its_scores_is_refused(option):
    x = keras.Input(X.shape[1:])
    y = layers.MultiHeadAttention(2, 4, name="looks")(x, x, **{option: True})
    with pytest.raises(WeightPoolError, match=r"'looks'.*mask"):
        wp.pool_model(keras.Model(x, y), pool_dense=True)
