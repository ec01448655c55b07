"""Runs the file once in ONNX Runtime, which settles every shape and every constant.

So the chains of nodes that work out a shape, or that prepare weights, need no code of ours.
"""

import copy
from dataclasses import replace

import numpy as np
import onnx

from wp_graph.executor import Arrays
from wp_graph.formats.importing.foreign import batch_of_one, run_tensors
from wp_graph.formats.importing.importer import op_refusal
from wp_graph.formats.onnx.reading import OnnxModel, model_of
from wp_graph.graph import Tensor

_MAX_BRANCHES = 32
_OF_SHAPES = ("Shape", "Size")
_OF_CHANCE = ("Random", "Bernoulli", "Multinomial")


def live_nodes(model: OnnxModel) -> OnnxModel:
    """With only the nodes that depend on the input's values, and that an output depends on."""
    computed, nodes = set(model.inputs), []
    for op in model.operators:
        read = [] if op.kind in _OF_SHAPES else op.inputs[: 1 if op.kind == "CastLike" else None]
        has_graph = any(isinstance(each, onnx.GraphProto) for each in op.options.values())
        if has_graph or op.kind.startswith(_OF_CHANCE) or not computed.isdisjoint(read):
            computed.update(op.outputs)
            nodes.append(replace(op, inputs=read))
    return replace(model, operators=replace(model, operators=nodes).used_operators())


def without_branches(model: OnnxModel, x: Arrays) -> OnnxModel:
    """Each If that only looks at shapes becomes its branch. PyTorch writes one for a squeeze."""
    for _ in range(_MAX_BRANCHES):
        number = next((n for n, op in enumerate(model.operators) if op.kind == "If"), None)
        if number is None:
            break
        op = model.operators[number]
        of_condition = live_nodes(replace(model, outputs=op.inputs[:1]))
        if of_condition.operators or op.inputs[0] in model.inputs:
            cause = "which branch it takes depends on the input"
            raise op_refusal(model.place(op, number), cause, "export the model with no such test")
        is_true = run_tensors(model, x, op.inputs[:1])[0].all()
        model = _inlined(model, number, op.options["then_branch" if is_true else "else_branch"])
    return model


def _inlined(model: OnnxModel, number: int, branch: onnx.GraphProto) -> OnnxModel:
    proto, nodes = copy.deepcopy(model.proto), list(model.proto.graph.node)
    pairs = zip(branch.output, nodes[number].output, strict=True)
    ends = [onnx.helper.make_node("Identity", [inner.name], [outer]) for inner, outer in pairs]
    del proto.graph.node[number:]
    proto.graph.node.extend([*branch.node, *ends, *nodes[number + 1 :]])
    proto.graph.initializer.extend(branch.initializer)
    return model_of(proto)


def trace(model: OnnxModel, x: Arrays) -> dict[Tensor, np.ndarray]:
    """The computed tensors of a model of live nodes. All get their shapes, and constants data."""
    made = {tensor for op in model.operators for tensor in op.outputs}
    wanted = [t for t in model.tensors() if t.name and t.data is None and t not in model.inputs]
    for tensor, values in zip(model.inputs, x, strict=True):
        tensor.shape = batch_of_one(tensor, values.shape[1:])
    found = dict(zip(wanted, run_tensors(model, x, wanted or None), strict=False))
    for tensor, values in found.items():
        tensor.shape, tensor.dtype = values.shape[1:], values.dtype.name
        tensor.data = None if tensor in made else np.asarray(values[0])
    return {tensor: values for tensor, values in found.items() if tensor in made}
