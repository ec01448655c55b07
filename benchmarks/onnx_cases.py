"""The onnx package's own test cases for each node that we read: passed, refused, or wrong.

    python -m benchmarks.onnx_cases [--reasons]

A case is one node with its inputs and the right outputs. Its tensors have no batch, and its weights
are inputs. So each is put in a model that takes one sample, with all else as constants.
"""

import argparse
import re
import sys
import tempfile
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from onnx import helper, numpy_helper
from onnx.backend.test.case.node import collect_testcases
from tabulate import tabulate

from wp_common import WeightPoolError
from wp_common.layouts import with_channels_first, with_channels_last
from wp_graph.executor import predict
from wp_graph.formats.loading import folded, translated
from wp_graph.formats.onnx import read_onnx
from wp_graph.formats.onnx.translating import NODES
from wp_graph.meanings import task_of

_IR_VERSION = 13
PASSED, WRONG = "passed", "wrong"
_NEWEST_OPSET = (
    25  # ONNX Runtime lacks later forms of some nodes, so a later case is marked as this
)
_WITH_WEIGHTS = {"Div", "Pow", "PRelu", "MatMul", "LSTM", "GRU", "RNN"}  # after their first input
_GELU_ERROR = 5e-4  # its two forms share one definition


def cases() -> Iterator[tuple[str, Any]]:
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        found: list[Any] = collect_testcases()
    for case in found:
        nodes = case.model.graph.node
        if len(nodes) == 1 and nodes[0].op_type in NODES and "_expanded" not in case.name:
            yield nodes[0].op_type, case


def _array(value: Any) -> Any:
    return numpy_helper.to_array(value) if isinstance(value, onnx.TensorProto) else value


def _one(value: Any) -> np.ndarray:
    return np.atleast_1d(value)[None]


def as_model(case: Any) -> tuple[onnx.ModelProto, list[np.ndarray]]:
    """And its inputs."""
    graph, values = case.model.graph, [*map(_array, case.data_sets[0][0])]
    if not all(isinstance(each, np.ndarray | np.generic) for each in values):
        return case.model, []
    node = graph.node[0]
    count = len(values) if node.op_type in NODES.take_any_inputs - _WITH_WEIGHTS else 1
    inputs, before, after, outputs, constants = [], [], [], [], []
    for number, (declared, value) in enumerate(zip(graph.input, values, strict=True)):
        name, kind = declared.name, declared.type.tensor_type.elem_type
        if number >= count:
            constants.append(numpy_helper.from_array(np.asarray(value), name))
            continue
        inputs.append(helper.make_tensor_value_info(f"{name}.in", kind, _one(value).shape))
        constants.append(numpy_helper.from_array(np.array(value.shape, int), f"{name}.shape"))
        before.append(helper.make_node("Reshape", [f"{name}.in", f"{name}.shape"], [name]))
    constants.append(numpy_helper.from_array(np.array([1, -1]), "row"))
    for declared in graph.output[: 1 if node.op_type == "LayerNormalization" else None]:
        after.append(helper.make_node("Reshape", [declared.name, "row"], [f"{declared.name}.out"]))
        outputs.append(onnx.ValueInfoProto(name=f"{declared.name}.out"))
    whole = helper.make_graph([*before, node, *after], case.name, inputs, outputs, constants)
    opsets = [helper.make_opsetid("", min(case.model.opset_import[0].version, _NEWEST_OPSET))]
    model = helper.make_model(whole, opset_imports=opsets, ir_version=_IR_VERSION)
    return model, [_one(each) for each in values[:count]]


def outcome(case: Any, folder: Path) -> str:
    """PASSED, WRONG, or the refusal."""
    model, x = as_model(case)
    onnx.save(model, path := folder / "case.onnx")
    try:
        original = read_onnx(path)
        graph = folded(translated(original, channels_last=True))
    except WeightPoolError as refusal:
        return str(refusal)
    layout = task_of(graph).channels_first
    ours = with_channels_first(predict(graph, with_channels_last(x, layout.inputs)), layout.outputs)
    for tensor, y, right in zip(original.outputs, ours, case.data_sets[0][1], strict=False):
        right = tensor.real(np.ravel(_array(right)))
        slack = _GELU_ERROR * ("gelu" in case.name) + 1e-5
        slack += tensor.scale / 2 if tensor.is_quantized else 0  # we round later, on our own scale
        if y.size != right.size or not np.allclose(y.ravel(), right, case.rtol, slack, True):
            return WRONG
    return PASSED


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--reasons", action="store_true", help="print each refusal")
    arguments, counts = parser.parse_args(), defaultdict[str, Counter[str]](Counter)
    with tempfile.TemporaryDirectory() as folder:
        for kind, case in cases():
            result = outcome(case, Path(folder))
            for key in (kind, "All"):
                counts[key][result if result in (PASSED, WRONG) else "refused"] += 1
            if result == WRONG or (arguments.reasons and result != PASSED):
                print(case.name, re.sub(".* cannot be converted: ", "", result), sep=": ")
    columns = PASSED, "refused", WRONG
    kinds = [*sorted(NODES), "All"]
    print(tabulate([[k, *(counts[k][c] for c in columns)] for k in kinds], ["Node", *columns]))
    return int(counts["All"][WRONG] > 0)


if __name__ == "__main__":
    sys.exit(main())
