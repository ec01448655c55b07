"""Writes ONNX files node by node, some of them at random. ONNX Runtime is the oracle.

python -m tests.fuzzers.onnx_graphs graphs|mutants FIRST_SEED COUNT
"""

import math
import re
import sys
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper

from wp_common import WeightPoolError
from wp_common.layouts import with_channels_first, with_channels_last
from wp_graph.executor import predict
from wp_graph.formats.loading import folded, translated
from wp_graph.formats.onnx import read_onnx
from wp_graph.meanings import task_of

onnxruntime.set_default_logger_severity(4)


class Net:
    """`net.Relu(x)` adds a node, and gives the name of its output. Other inputs are constants."""

    def __init__(self, *shapes, opset=20, seed=0, dtype=TensorProto.FLOAT):
        self.shapes, self.opset, self.rng = shapes, opset, np.random.default_rng(seed)
        self.x = [f"x{number or ''}" for number in range(len(shapes))]
        self.inputs = [
            helper.make_tensor_value_info(name, dtype, ("batch", *shape))
            for name, shape in zip(self.x, shapes, strict=True)
        ]
        self.nodes, self.constants = [], []

    def __getattr__(self, kind):
        def add(*inputs, outputs=1, **options):
            name = f"{kind.lower()}{len(self.nodes)}"
            made = [f"{name}.{number}" for number in range(outputs)]
            self.nodes.append(
                helper.make_node(kind, map(self._name, inputs), made, name, **options)
            )
            return made if outputs > 1 else made[0]

        return add

    def _name(self, value):
        if isinstance(value, str):
            return value
        value = np.asarray(value)
        value = value.astype("float32") if value.dtype == float else value
        self.constants.append(numpy_helper.from_array(value, f"c{len(self.constants)}"))
        return self.constants[-1].name

    def weights(self, *shape):
        return self.rng.normal(0, math.prod(shape[1:]) ** -0.5, shape)

    def conv(self, x, *shape, **options):
        return self.Conv(x, self.weights(*shape), self.weights(shape[0]) / 4, **options)

    def linear(self, x, units, depth):
        return self.Gemm(x, self.weights(units, depth), self.weights(units) / 4, transB=1)

    def model(self, *outputs):
        ends = [onnx.ValueInfoProto(name=name) for name in outputs]
        graph = helper.make_graph(self.nodes, "net", self.inputs, ends, self.constants)
        opsets = [helper.make_opsetid("", self.opset), helper.make_opsetid("ai.onnx.ml", 1)]
        return helper.make_model(graph, opset_imports=opsets, ir_version=10)

    def save(self, *outputs, path="model.onnx", **options):
        onnx.save(self.model(*outputs), path, **options)
        return Path(path)

    def samples(self, count=4):
        return [self.rng.normal(size=(count, *shape)).astype("float32") for shape in self.shapes]


def in_onnx_runtime(model, x):
    """With none of our code, and a sample at a time."""
    options = onnxruntime.SessionOptions()  # its fused int8 kernels saturate on some processors
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(model, options)
    names = [each.name for each in session.get_inputs()]
    rows = [
        session.run(None, {name: each[None] for name, each in zip(names, sample, strict=True)})
        for sample in zip(*x, strict=True)
    ]
    return [np.concatenate(column) for column in zip(*rows, strict=True)]


def imported(path, data=None):
    return folded(translated(read_onnx(path), data, channels_last=True))


def assert_like_onnx_runtime(path, x, tolerance=1e-4):
    graph = imported(path, (x, None))
    layout = task_of(graph).channels_first
    ours = with_channels_first(predict(graph, with_channels_last(x, layout.inputs)), layout.outputs)
    for mine, theirs in zip(ours, in_onnx_runtime(path, x), strict=True):
        assert mine.shape == theirs.shape
        np.testing.assert_allclose(mine, theirs, atol=tolerance * max(np.abs(theirs).max(), 1))
    return graph


class RandomNet:
    """Windows of all kinds, between nodes that reorder and regroup the axes."""

    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        shape = rng.choice([1, 2, 3, 4, 6], rng.integers(2, 4)).tolist()
        self.net = Net(shape, seed=seed)
        self.made = [("x", (1, *shape))]
        steps = [getattr(self, name) for name in dir(self) if name.startswith("step_")]
        while len(self.made) < 7:
            x, shape = self.made[-1]
            count = len(self.net.nodes)
            y = steps[rng.integers(len(steps))](self.net, x, shape)
            try:
                model = y and self.net.model(y).SerializeToString()
                shape = y and in_onnx_runtime(model, self.net.samples(1))[0].shape
            except Exception:  # the draw made no sense
                shape = None
            if shape and shape[0] == 1 and 0 < math.prod(shape) < 2000 and 1 < len(shape) < 5:
                self.made.append((y, shape))
            else:
                del self.net.nodes[count:]

    def pick(self, *choices):
        return choices[self.rng.integers(len(choices))]

    def axis(self, shape):
        return int(self.rng.integers(1, len(shape)))

    def window(self, shape):
        size, strides = self.rng.integers(1, 4, (2, len(shape) - 2)).tolist()
        pads = [int(self.rng.integers(taps)) for taps in size * 2]
        padding = self.pick({"pads": pads}, {"pads": pads}, {"auto_pad": "SAME_LOWER"})
        if "auto_pad" in padding:
            strides = np.minimum(size, strides).tolist()
        return {"kernel_shape": size, "strides": strides, **padding} if size else {}

    def step_conv(self, net, x, shape):
        if window := self.window(shape):
            groups = self.pick(1, shape[1])
            size = groups * self.pick(1, 2), shape[1] // groups, *window["kernel_shape"]
            return net.conv(x, *size, group=groups, **window)

    def step_transposed(self, net, x, shape):
        if (window := self.window(shape)) and "pads" in window:
            extra = [int(self.rng.integers(stride)) for stride in window["strides"]]
            weights = net.weights(shape[1], 2, *window["kernel_shape"])
            return net.ConvTranspose(x, weights, net.weights(2), output_padding=extra, **window)

    def step_pool(self, net, x, shape):
        if window := self.window(shape):
            if (np.array(shape[2:]) < window["kernel_shape"]).any():
                return None
            window["ceil_mode"] = self.pick(0, 1) * ("pads" in window)
            if self.pick(False, True):
                return net.MaxPool(x, **window)
            return net.AveragePool(x, count_include_pad=self.pick(0, 1), **window)

    def step_transpose(self, net, x, shape):
        return net.Transpose(x, perm=[0, *self.rng.permutation(range(1, len(shape))).tolist()])

    def step_reshape(self, net, x, shape):
        return net.Reshape(
            x, [1, *self.rng.permutation(self.pick([-1], [-1, 1], [-1, 2], [-1, 2, 3]))]
        )

    def step_merge(self, net, x, shape):
        other = self.pick(*self.made)[0]
        constant = net.weights(*(self.pick(1, n) for n in shape[self.axis(shape) :]))
        return self.pick(net.Add, net.Mul, net.Sub)(x, self.pick(other, constant))

    def step_curve(self, net, x, shape):
        return self.pick(net.Relu, net.Tanh, net.HardSigmoid, net.LeakyRelu)(x)

    def step_join(self, net, x, shape):
        return net.Concat(x, self.pick(*self.made)[0], axis=self.axis(shape))

    def step_flatten(self, net, x, shape):
        return net.Concat(net.Flatten(x), net.Flatten(self.pick(*self.made)[0]), axis=1)

    def step_cut(self, net, x, shape):
        return net.Slice(
            x, [self.pick(0, 1)], [self.pick(-1, 9)], [self.axis(shape)], [self.pick(1, 2)]
        )

    def step_pad(self, net, x, shape):
        mode = self.pick("constant", "edge", "reflect", "wrap")
        return net.Pad(x, self.rng.integers(2, size=2), 0.5, [self.axis(shape)], mode=mode)

    def step_reduce(self, net, x, shape):
        reduce = self.pick(net.ReduceMean, net.ReduceMax, net.ReduceSum)
        return reduce(x, [self.axis(shape)], keepdims=self.pick(0, 1))

    def step_softmax(self, net, x, shape):
        return net.Softmax(x, axis=self.axis(shape))

    def step_dense(self, net, x, shape):
        return net.MatMul(x, net.weights(shape[-1], 3))


def graph_outcome(seed, folder):
    """ "works", or a refusal that names a node. Anything else raises."""
    drawn = RandomNet(seed)
    path = drawn.net.save(drawn.made[-1][0], path=folder / "random.onnx")
    try:
        assert_like_onnx_runtime(path, drawn.net.samples())
    except WeightPoolError as error:
        if not re.match(r"(Node|Output) '.*", str(error)) or "once imported" in str(error):
            raise
        return str(error).partition("converted: ")[2]
    return "works"


def mutant_outcome(seed, folder):
    """Of a file with bytes changed: "works" or "refused". Anything else raises."""
    rng, drawn = np.random.default_rng(seed), RandomNet(seed % 8)
    content = np.frombuffer(drawn.net.model(drawn.made[-1][0]).SerializeToString(), "u1").copy()
    places = rng.choice(np.flatnonzero(content < 0x7B), rng.integers(1, 3))
    content[places] = rng.choice([0, 1, 2, 3, 7, 0x30, 0x7F, 0xFF], len(places))
    (path := folder / "mutant.onnx").write_bytes(content[: None if seed % 8 else places[0] + 1])
    try:
        imported(path)
    except WeightPoolError as error:
        assert "\n" not in str(error)
        return "refused"
    return "works"


if __name__ == "__main__":
    outcome = {"graphs": graph_outcome, "mutants": mutant_outcome}[sys.argv[1]]
    first, count = map(int, sys.argv[2:])
    tally = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + count):
            try:
                result = outcome(seed, Path(scratch))
            except Exception as error:
                result = f"FAILED at {seed}: {type(error).__name__}: {error}"
            tally[result[:300]] += 1
    print(*tally.most_common(), sep="\n")
    sys.exit(any(result.startswith("FAILED") for result in tally))
