"""What the nodes of an ONNX file become. ONNX Runtime on that file is the oracle."""

import re

import numpy as np
import onnx
import pytest
from onnx import TensorProto, helper
from onnxruntime import quantization

from benchmarks import onnx_cases
from tests.fuzzers.onnx_graphs import (
    Net,
    assert_like_onnx_runtime,
    graph_outcome,
    imported,
    in_onnx_runtime,
    mutant_outcome,
)
from tests.helpers import FIXTURES
from wp_common import WeightPoolError, WeightPoolWarning
from wp_graph.executor import predict
from wp_graph.formats.loading import folded, translated
from wp_graph.formats.onnx import read_onnx
from wp_graph.formats.onnx.translating import NODES
from wp_graph.meanings import task_of
from wp_graph.operators.activations import Sigmoid

FROM_PYTORCH = FIXTURES / "pytorch"


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def kinds_of(net, *outputs, tolerance=1e-4):
    graph = assert_like_onnx_runtime(net.save(*outputs), net.samples(), tolerance)
    return [op.kind for op in graph.operators if op.kind != "RESHAPE"]


def test_random_graphs_follow_onnx_runtime(tmp_path):
    assert [graph_outcome(seed, tmp_path) for seed in range(60)].count("works") >= 58


def test_altered_files_import_or_get_a_clear_error(tmp_path):
    assert {mutant_outcome(seed, tmp_path) for seed in range(80)} == {"works", "refused"}


def test_none_of_the_onnx_packages_cases_is_wrong(tmp_path):
    outcomes = [(kind, onnx_cases.outcome(case, tmp_path)) for kind, case in onnx_cases.cases()]
    assert onnx_cases.WRONG not in dict(map(reversed, outcomes))
    passing = {kind for kind, outcome in outcomes if outcome == onnx_cases.PASSED}
    passing |= {kind for kind in NODES if kind.startswith("ai.onnx.ml")}  # which have a test here
    assert set(NODES) - passing == {"Cast", "CastLike", "Einsum", "Where"}  # of other types


def test_the_manual_lists_the_nodes_that_are_read(request):
    text = (request.config.rootpath / "docs/reference/supported.md").read_text()
    table = re.search(r"(?s)These nodes are read:\n\n(.*?)\n\n", text)[1]
    assert set(re.findall(r"`([A-Z]\w+)`", table)) == {kind.split(".")[-1] for kind in NODES}


@pytest.mark.parametrize("opset", [7, 11, 13, 18, 25])
def test_a_channels_first_classifier_has_no_transpose_in_any_opset(opset):
    net = Net((3, 8, 8), opset=opset)
    x = net.Div(net.Sub("x", net.weights(3, 1, 1)), [[[0.5]], [[2.0]], [[3.0]]])
    x = net.Relu(net.conv(x, 8, 3, 3, 3, pads=[1] * 4))
    y = net.BatchNormalization(net.conv(x, 8, 1, 3, 3, pads=[1] * 4, group=8), *[[0.5] * 8] * 4)
    x = net.MaxPool(net.Relu(net.Add(x, y)), kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    batch = net.Gather(net.Shape(x), [0])
    x = net.Reshape(x, net.Concat(batch, [-1], axis=0))
    x = net.Softmax(net.linear(net.Tanh(net.Mul(x, net.weights(128))), 4, 128))
    assert kinds_of(net, x) == [
        *("AFFINE", "CONV_2D", "DEPTHWISE_CONV_2D", "ADD", "PAD", "MAX_POOL_2D"),
        *("AFFINE", "TANH", "FULLY_CONNECTED", "SOFTMAX"),
    ]


def test_only_the_ends_that_are_channels_first_are_turned():
    net = Net((4, 10), (10, 4), (1, 10), (5, 2))
    turned = net.Transpose("x1", perm=[0, 2, 1])
    y = net.conv(net.Concat(net.Add("x", turned), "x2", axis=1), 6, 5, 3)
    outputs = y, net.Transpose(y, perm=[0, 2, 1]), net.linear(net.Flatten("x3"), 2, 10)
    assert "TRANSPOSE" not in kinds_of(net, *outputs)
    graph = imported("model.onnx")
    assert task_of(graph).channels_first == ((0, 2), (0,))
    assert [x.sample_shape for x in graph.inputs] == [(10, 4), (10, 4), (10, 1), (5, 2)]


def test_flattened_branches_are_joined_with_no_transpose():
    net = Net((3, 9))
    branches = [net.Flatten(net.conv("x", 4, 3, taps)) for taps in (2, 5)]
    y = net.linear(net.Relu(net.Concat(*branches, axis=1)), 3, 4 * 8 + 4 * 5)
    assert "TRANSPOSE" not in kinds_of(net, y)


def test_a_shuffle_of_channels_is_one_transpose():
    net = Net((3, 5, 5))
    x = net.Reshape(net.conv("x", 6, 3, 1, 1), [1, 2, 3, 5, 5])
    x = net.Reshape(net.Transpose(x, perm=[0, 2, 1, 3, 4]), [1, 6, 5, 5])
    assert kinds_of(net, net.conv(x, 2, 6, 3, 3)) == ["CONV_2D", "TRANSPOSE", "CONV_2D"]


def tanh_gelu(n, x):
    inner = n.Mul(n.Add(x, n.Mul(n.Pow(x, 3.0), 0.044715)), (2 / np.pi) ** 0.5)
    return n.Mul(0.5, n.Mul(x, n.Add(1.0, n.Tanh(inner))))


def normalized(n, x):
    return n.Div(x, n.Expand(n.Clip(n.ReduceL2(x, [1]), 1e-12), n.Shape(x)))


CHAINS = [
    (lambda n, x: n.Mul(n.Mul(x, n.Add(n.Erf(n.Div(x, 2**0.5)), 1.0)), 0.5), ["GELU"]),
    (tanh_gelu, ["GELU"]),
    (lambda n, x: n.Mul(x, n.HardSigmoid(x, alpha=1 / 6)), ["HARD_SWISH"]),
    (lambda n, x: n.Div(n.Mul(x, n.Clip(n.Add(x, 3.0), 0.0, 6.0)), 6.0), ["HARD_SWISH"]),
    (lambda n, x: n.Mul(x, n.HardSigmoid(x)), ["AFFINE", "RESCALE", "MUL"]),  # another slope
    (normalized, ["NORMALIZATION"]),
    (lambda n, x: n.Mul(x, n.Expand(n.GlobalAveragePool(x), n.Shape(x))), ["MEAN", "MUL"]),
]


@pytest.mark.parametrize(("chain", "kinds"), CHAINS)
def test_an_exporters_chain_becomes_one_op(chain, kinds):
    net = Net((3, 4, 4))
    y = chain(net, net.conv("x", 4, 3, 1, 1))
    assert kinds_of(net, y, tolerance=5e-4) == ["CONV_2D", *kinds]


def branching(net, condition):
    def branch(kind, *inputs):
        node = helper.make_node(kind, ["x", *inputs], [kind])
        return helper.make_graph([node], kind, [], [onnx.ValueInfoProto(name=kind)])

    return net.If(condition, then_branch=branch("Tanh"), else_branch=branch("Relu"))


@pytest.mark.parametrize(("size", "kind"), [(1, "TANH"), (2, "RELU")])
def test_an_if_on_a_shape_becomes_its_branch(size, kind):
    net = Net((size,))
    assert kinds_of(net, branching(net, net.Equal(net.Gather(net.Shape("x"), 1), 1))) == [kind]


def test_raw_pixels_are_turned_and_cast():
    net = Net((4, 4, 3), dtype=TensorProto.UINT8)
    x = net.Div(net.Cast(net.Transpose("x", perm=[0, 3, 1, 2]), to=TensorProto.FLOAT), 255.0)
    path = net.save(net.GlobalMaxPool(net.conv(x, 2, 3, 3, 3)))
    graph = assert_like_onnx_runtime(path, [net.rng.integers(256, size=(3, 4, 4, 3), dtype="u1")])
    assert task_of(graph).channels_first.inputs == ()


@pytest.mark.parametrize("codes", [quantization.QuantType.QInt8, quantization.QuantType.QUInt8])
def test_a_qdq_file_keeps_its_relus_and_its_clipping(codes):
    net = Net((3, 8, 8))
    x = net.Relu(net.conv("x", 8, 3, 3, 3, pads=[1] * 4))
    x = net.Relu(net.Add(x, net.conv(x, 8, 8, 1, 1)))
    x = net.MaxPool(x, kernel_shape=[3, 3], strides=[2, 2], pads=[1] * 4)
    net.save(net.linear(net.Flatten(x), 4, 128), path="float.onnx")
    typed = onnx.load("float.onnx")
    typed.graph.output[0].type.tensor_type.elem_type = TensorProto.FLOAT
    [x], plain = net.samples(32), [op.kind for op in imported("float.onnx").operators]

    class Faint(quantization.CalibrationDataReader):
        rows = iter(x[:, None] / 3)

        def get_next(self):
            return next(({"x": row} for row in self.rows), None)

    quantization.quantize_static(
        typed, "qdq.onnx", Faint(), per_channel=True, activation_type=codes
    )
    unfolded = translated(read_onnx("qdq.onnx"), channels_last=True)
    assert [op.kind for op in folded(unfolded, [np.moveaxis(x, 1, 3) / 4]).operators] == plain
    [theirs], [free] = (in_onnx_runtime(name, [x]) for name in ("qdq.onnx", "float.onnx"))
    [ours] = predict(folded(unfolded, [np.moveaxis(x, 1, 3)]), [np.moveaxis(x, 1, 3)])
    assert np.std(ours - theirs) < 0.03 * np.std(theirs) < 0.1 * np.std(free - theirs)


def test_a_range_of_seven_bits_clips_its_codes_as_pytorch_writes_it():
    net, grid = Net((8,)), (0.02, np.uint8(60))
    codes = net.Clip(net.QuantizeLinear(net.linear("x", 8, 8), *grid), np.uint8(0), np.uint8(127))
    y = net.DequantizeLinear(net.Cast(codes, to=TensorProto.UINT8), *grid)
    [op] = assert_like_onnx_runtime(net.save(y), net.samples(64), tolerance=0.011).operators
    assert op.clip == pytest.approx((-1.2, 1.34))


@pytest.mark.parametrize(
    ("kind", "blocks", "options"),
    [
        ("LSTM", 4, {}),
        ("GRU", 3, {"linear_before_reset": 1}),
        ("GRU", 3, {"direction": "reverse"}),
        ("RNN", 1, {"activations": ["Relu"]}),
    ],
)
def test_a_recurrent_layer_keeps_only_the_step_that_is_read(kind, blocks, options):
    net = Net((3, 7))
    weights = (
        net.weights(1, blocks * 5, 4),
        net.weights(1, blocks * 5, 5),
        net.weights(1, blocks * 10),
    )
    x = net.Transpose(net.conv("x", 4, 3, 2), perm=[2, 0, 1])
    _, last = getattr(net, kind)(x, *weights, hidden_size=5, outputs=2, **options)
    kinds = kinds_of(net, net.Gather(last, -1))
    assert [each for each in kinds if each != "REVERSE"] == [
        "CONV_2D",
        "FULLY_CONNECTED",
        "RECURRENT",
    ]


@pytest.mark.parametrize("exporter", ["default", "older"])
def test_a_file_from_pytorch_gives_pytorchs_outputs(exporter):
    x, *theirs = np.load(FROM_PYTORCH / "samples.npz").values()
    graph = imported(FROM_PYTORCH / f"{exporter}.onnx")
    for ours, right in zip(predict(graph, [np.moveaxis(x, 1, 3)]), theirs, strict=True):
        np.testing.assert_allclose(ours, right, atol=1e-5)
    assert "TRANSPOSE" not in [op.kind for op in graph.operators]


def lstm(n, *more):
    x = n.Reshape("x", [8, 1, 4])
    return n.LSTM(x, n.weights(1, 8, 4), n.weights(1, 8, 2), *more, hidden_size=2, outputs=3)


REFUSALS = [
    (lambda n: lstm(n, "", "", n.weights(1, 1, 2))[0], r"\(LSTM\).*other than zeros"),
    (lambda n: n.Round(n.Floor("x")), r"'floor0' \(Floor\).*not supported.*Round"),
    (lambda n: n.Warp("x", domain="mine"), r"\(mine.Warp\).*not supported"),
    (lambda n: n.Add("x", n.RandomNormal(shape=[4])), r"\(RandomNormal\).*not supported"),
    (lambda n: branching(n, n.Greater(n.ReduceSum("x"), 0.0)), r"\(If\).*depends on the input"),
    (lambda n: n.Conv("x", "x"), r"\(Conv\).*computed from the input"),
    (lambda n: n.Conv("x", np.full((1, 2, 1, 1), np.nan)), r"\(Conv\).*NaN"),
    (lambda n: n.Dropout("x", 0.5, True), r"model\.eval\(\)"),
    (lambda n: n.Cast("x", to=TensorProto.INT32), r"\(Cast\).*int32"),
    (lambda n: n.Reshape("x", [5, 7]), "ONNX Runtime cannot run.*reshape0"),
    (lambda n: n.Expand("x", [1 << 20, 1 << 10, 2, 4, 4]), "ONNX Runtime cannot run.*alloc"),
]


@pytest.mark.parametrize(("build", "said"), REFUSALS)
def test_what_cannot_be_converted_is_named(build, said):
    net = Net((2, 4, 4))
    with pytest.raises(WeightPoolError, match=said):
        imported(net.save(build(net)))


def test_a_wrong_translation_is_caught_at_its_node(monkeypatch):
    net = Net((8,))
    path = net.save(net.linear(net.Sigmoid(net.linear("x", 8, 8)), 2, 8))
    monkeypatch.setattr(Sigmoid, "formula", "tanh(x)")
    with pytest.raises(WeightPoolError, match=r"'sigmoid1' \(Sigmoid\).*differ from ONNX Runtime"):
        imported(path)


def test_a_wrong_order_is_caught_though_it_makes_no_op(monkeypatch):
    net = Net((4, 4))
    path = net.save(net.Transpose(net.Relu("x"), perm=[0, 2, 1]))
    monkeypatch.setitem(NODES, "Transpose", lambda _, x: x)
    with pytest.raises(WeightPoolError, match=r"\(Transpose\).*differ"):
        imported(path)


@pytest.mark.parametrize(("way", "pads"), [("SAME_UPPER", [4, 5]), ("SAME_LOWER", [5, 4])])
def test_same_padding_with_a_dilation_is_read_though_onnx_runtime_refuses_it(way, pads):
    nets = Net((6, 24)), Net((6, 24))
    x = nets[0].samples()
    nets[1].samples()
    path = nets[0].save(nets[0].conv("x", 4, 6, 4, dilations=[3], pads=pads))
    [wanted] = in_onnx_runtime(path, x)
    graph = imported(nets[1].save(nets[1].conv("x", 4, 6, 4, dilations=[3], auto_pad=way)))
    [ours] = predict(graph, [x[0].swapaxes(1, 2)])
    np.testing.assert_allclose(ours.swapaxes(1, 2), wanted, atol=1e-4)


@pytest.mark.parametrize("is_linear", [False, True])
def test_scikit_learns_classifier_gives_its_probabilities_and_names_its_classes(is_linear):
    net, ml, names = Net((4,)), {"domain": "ai.onnx.ml"}, ["ash", "elm", "oak"]
    x = net.Scaler("x", offset=[1.0, 2, 3, 4], scale=[0.5, 2, 1, 0.1], **ml)
    x = net.ArrayFeatureExtractor(net.Normalizer(x, norm="L1", **ml), [3, 0, 1], **ml)
    x = net.LinearRegressor(x, coefficients=net.weights(9), targets=3, **ml)
    if is_linear:
        weights = {"coefficients": net.weights(9), "intercepts": net.weights(3)}
        label, scores = net.LinearClassifier(
            x, outputs=2, classlabels_strings=names, post_transform="SOFTMAX", **weights, **ml
        )
        scores = net.Normalizer(scores, norm="L1", **ml)
    else:
        scores = net.Softmax(net.linear(x, 3, 3))
        picked = net.ArrayFeatureExtractor(np.array(names), net.ArgMax(scores, axis=1), **ml)
        label = net.Reshape(picked, [-1])
    [theirs] = in_onnx_runtime(net.save(scores), x := net.samples())
    with pytest.warns(WeightPoolWarning, match="gives the scores"):
        graph = imported(net.save(label, net.ZipMap(scores, classlabels_strings=names, **ml)))
    np.testing.assert_allclose(*predict(graph, x), theirs, atol=1e-5)
    assert task_of(graph).meanings == ("classes",)
    assert graph.input_record.class_names == tuple(names)
