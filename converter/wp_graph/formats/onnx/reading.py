"""Reads an ONNX file, with the weights in its side files, as a graph of its own nodes."""

import copy
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import Message

from wp_common import WeightPoolError
from wp_common.data.arrays import named_arrays
from wp_common.errors import first_line
from wp_common.files import PathLike, require_file
from wp_common.worker import run_in_child
from wp_graph.executor import Arrays
from wp_graph.formats.importing.foreign import ForeignModel, batched_input
from wp_graph.formats.importing.scores import give_scores
from wp_graph.formats.tflite import MAX_FILE_BYTES
from wp_graph.graph import MAX_WEIGHTS, Operator, Tensor

MAX_NODES = 16_384  # PyTorch's older exporter writes several for each constant
OPSET = "opset"  # an option that every node has
_OLDEST_OPSET = 7
_AGAIN = "export it again"
RESHAPES = ("Identity", "Reshape", "Flatten", "Squeeze", "Unsqueeze")
_KEEP_GRIDS = (*RESHAPES, "Transpose", "Cast", "Clip", "MaxPool")


@dataclass
class OnnxModel(ForeignModel):
    """Kinds and options are ONNX's, and `layer` is a node's name. An absent input has no name."""

    proto: Any = field(default=None, repr=False)

    suffix = "ONNX"
    runtime = "ONNX Runtime"
    remedy = f"{_AGAIN}, or upgrade onnxruntime if the file is newer"

    def run(self, x: Arrays, wanted: Sequence[Tensor] | None, seconds: float) -> Arrays:
        inputs, outputs = ([t.name for t in ts] for ts in self.ends(wanted))
        more = onnx.ModelProto()  # messages that follow one another are merged
        for name in sorted({*outputs} - {each.name for each in self.proto.graph.output}):
            more.graph.output.add().name = name
        job = x, [*self.state.items()], self.content + more.SerializeToString(), inputs, outputs
        return run_in_child(Path(__file__).with_name("worker.py"), job, seconds)

    def with_settings(self, data: Any) -> "OnnxModel":
        """An input of one int64, such as a sample rate, is fixed at its value in `data`."""
        settings = [x for x in self.inputs if x.dtype == "int64" and x.size == 1]
        if not 0 < len(settings) < len(self.inputs):
            return self
        proto, arrays = copy.deepcopy(self.proto), named_arrays(data)
        for x in settings:
            if len(values := np.unique(arrays.get(x.name, []))) != 1:
                raise WeightPoolError(
                    f"Input {x.name!r} is a setting, which the device will hold fixed; give its "
                    "one value under that name in an .npz, beside the samples."
                )
            value = np.full(x.shape, values[0], np.int64)
            proto.graph.initializer.append(onnx.numpy_helper.from_array(value, x.name))
        return model_of(proto)

    def place(self, op: Operator, number: int) -> str:
        if op.layer:
            return f"Node {op.layer[:120]!r} ({op.kind[:60]})"
        return f"The {op.kind[:60]} node that makes {op.output.name[:120]!r}"


def read(path: PathLike) -> OnnxModel:
    path = require_file(path, MAX_FILE_BYTES)
    try:
        proto = onnx.load_model_from_string(path.read_bytes())
        _take_in_side_files(proto, path)
        _spell_out_dilated_padding(proto.graph)
        return model_of(proto)
    except (WeightPoolError, PermissionError):
        raise
    except Exception as error:  # protobuf, onnx and NumPy raise all kinds
        raise WeightPoolError(
            f"{path} is cut off or damaged, or is no ONNX file ({first_line(error)}); {_AGAIN}."
        ) from error


def _spell_out_dilated_padding(graph: onnx.GraphProto) -> None:
    """PyTorch's older exporter leaves it to auto_pad, which ONNX Runtime cannot run."""
    sizes = {each.name: each.dims[2:] for each in graph.initializer}
    for node in (node for node in graph.node if node.op_type == "Conv"):
        given = {each.name: each for each in node.attribute}
        ints = {name: np.array(each.ints) for name, each in given.items()}
        taps = ints.get("kernel_shape", sizes.get(node.input[1]))
        is_same = "auto_pad" in given and given["auto_pad"].s.startswith(b"SAME")
        is_dilated = np.any(ints.get("dilations", 1) > 1) and np.all(ints.get("strides", 1) == 1)
        if is_same and is_dilated and taps is not None:
            total = (np.array(taps) - 1) * ints["dilations"]
            before = total // 2 if given["auto_pad"].s == b"SAME_UPPER" else total - total // 2
            pads = np.append(before, total - before).tolist()
            given["auto_pad"].CopyFrom(onnx.helper.make_attribute("pads", pads))


def model_of(proto: onnx.ModelProto) -> OnnxModel:
    graph, opset = proto.graph, _opset(proto)
    weights = sum(math.prod(tensor.dims) for tensor in _tensors_in(proto))
    if len(graph.node) > MAX_NODES or weights > MAX_WEIGHTS:
        raise WeightPoolError(
            f"The ONNX file is past {MAX_NODES:,} nodes or {MAX_WEIGHTS:,} weights; give a smaller "
            "model."
        )
    tensors = {each.name: _constant(each.name, each) for each in graph.initializer}
    declared_inputs = [each for each in graph.input if each.name not in tensors]
    firsts = (n for each in declared_inputs for n in each.type.tensor_type.shape.dim[:1])
    batches = {n.dim_param for n in firsts if n.dim_param} if declared_inputs[1:] else set()
    inputs = [_input(each, batches) for each in declared_inputs]
    if x := batched_input(inputs):
        raise WeightPoolError(
            f"Input {x.name!r} has a batch of {x.shape[0]} on its first axis; export the model "
            "with one sample as its example, and any recurrent layer with batch_first=True."
        )
    tensors |= {tensor.name: tensor for tensor in inputs} | {"": Tensor("", ())}
    operators = [_operator(node, tensors, opset) for node in graph.node]
    outputs = [_known(each.name, tensors) for each in graph.output]
    if not inputs or not outputs or not all(tensor.name for tensor in (*inputs, *outputs)):
        raise ValueError("it has no input or no output")
    for tensor, declared in zip(outputs, graph.output, strict=True):
        if tensor not in inputs:
            tensor.shape = tuple(max(n.dim_value, 1) for n in declared.type.tensor_type.shape.dim)
    model = OnnxModel(inputs, operators, outputs, content=proto.SerializeToString(), proto=proto)
    give_scores(model)
    return model


def _opset(proto: onnx.ModelProto) -> int:
    versions = [each.version for each in proto.opset_import if each.domain in ("", "ai.onnx")]
    if not versions:
        raise ValueError("it names no opset")
    if versions[0] < _OLDEST_OPSET:
        raise WeightPoolError(
            f"The ONNX file is of opset {versions[0]}; export it with {_OLDEST_OPSET} or later."
        )
    return versions[0]


def _constant(name: str, stored: onnx.TensorProto) -> Tensor:
    data = onnx.numpy_helper.to_array(stored)
    return Tensor(name, data.shape, data.dtype.name, data=data)


def _input(declared: onnx.ValueInfoProto, batches: set[str]) -> Tensor:
    """A state has its batch on a later axis, under one of the names in `batches`."""
    name, kind = declared.name, declared.type.tensor_type
    if not kind.HasField("shape"):
        raise WeightPoolError(f"Input {name!r} is no tensor of a known rank; export it with one.")
    sizes = [
        1 if axis and each.dim_param in batches else each.dim_value
        for axis, each in enumerate(kind.shape.dim)
    ]
    dtype = onnx.helper.tensor_dtype_to_np_dtype(kind.elem_type).name
    free = tuple(axis for axis, size in enumerate(sizes) if size < 1)
    return Tensor(name, tuple(max(size, 1) for size in sizes), dtype, free_axes=free)


def _known(name: str, tensors: dict[str, Tensor]) -> Tensor:
    if name not in tensors:
        raise ValueError(f"no earlier node makes {name!r}")
    return tensors[name]


def _operator(node: onnx.NodeProto, tensors: dict[str, Tensor], opset: int) -> Operator:
    """Adds its outputs to `tensors`."""
    if not all(isinstance(text, str) for text in (node.name, node.op_type, *node.output)):
        raise ValueError("a name is no text")
    options = {each.name: onnx.helper.get_attribute_value(each) for each in node.attribute}
    options = {k: v.decode() if isinstance(v, bytes) else v for k, v in options.items()}
    kind = node.op_type if node.domain in ("", "ai.onnx") else f"{node.domain}.{node.op_type}"
    inputs = [_known(name, tensors) for name in node.input]
    first, *more = outputs = [Tensor(name, (), "float32") for name in node.output]
    if kind == "Constant" and "value" in options:
        first = outputs[0] = _constant(first.name, options.pop("value"))
    for tensor in (tensor for tensor in outputs if tensor.name):
        if tensors.setdefault(tensor.name, tensor) is not tensor:
            raise ValueError(f"two nodes make {tensor.name!r}")
    op = Operator(kind, inputs, first, options | {OPSET: opset}, more_outputs=more, layer=node.name)
    _pass_on_grid(op)
    return op


def _pass_on_grid(op: Operator) -> None:
    """From a QuantizeLinear up to its DequantizeLinear, a tensor stands for real numbers."""
    y = op.output
    if op.kind == "Identity" and op.inputs[0].data is not None:  # as of weights that are alike
        y.data, y.dtype = op.inputs[0].data, op.inputs[0].dtype
    elif op.kind == "QuantizeLinear":
        usual = np.zeros((), _type_of(op.options.get("output_dtype")))
        scale, zero, *_ = (*(x.data for x in op.inputs[1:] if x.name), usual)
        if scale is None or zero is None or scale.size != 1 or zero.dtype.kind not in "iu":
            return
        if 0 < scale.item() < np.inf:
            y.dtype, y.scales, y.zero_points = zero.dtype.name, (scale.item(),), (zero.item(),)
    elif op.kind in _KEEP_GRIDS and (x := op.inputs[0]).is_quantized:
        is_alike = op.kind != "Cast" or _type_of(op.options["to"]) == x.dtype
        if is_alike:
            y.dtype, y.scales, y.zero_points = x.dtype, x.scales, x.zero_points


def _type_of(number: int | None) -> np.dtype:
    return onnx.helper.tensor_dtype_to_np_dtype(number or onnx.TensorProto.UINT8)


def _tensors_in(message: Message) -> Iterator[onnx.TensorProto]:
    """At any depth: attributes, branches and functions hold some too."""
    if isinstance(message, onnx.TensorProto):
        yield message
        return
    for described, value in message.ListFields():
        if described.message_type and described.message_type.name != "ValueInfoProto":
            for each in [value] if isinstance(value, Message) else value:
                yield from _tensors_in(each)


def _take_in_side_files(proto: onnx.ModelProto, path: Path) -> None:
    """So that ONNX Runtime never opens a path that the file names."""
    folder, room = path.absolute().parent.resolve(), MAX_FILE_BYTES - path.stat().st_size
    for tensor in _tensors_in(proto):
        if tensor.data_location != onnx.TensorProto.EXTERNAL:
            continue
        entries = {each.key: each.value for each in tensor.external_data}
        side = (folder / (name := entries["location"])).resolve()
        if not side.is_relative_to(folder):
            raise WeightPoolError(
                f"{path} has weights in {name[:200]!r}, which is or links to a file outside its "
                "folder; export it again, or copy the weights beside it."
            )
        if not side.is_file():
            raise WeightPoolError(
                f"{path} has weights in {name[:200]!r}, which is missing; copy that file beside it."
            )
        start, size = int(entries.get("offset", 0)), side.stat().st_size
        length = int(entries.get("length", size - start))
        if not 0 <= start <= start + length <= size:
            raise WeightPoolError(f"{side} is cut off, or is of another model; {_AGAIN}.")
        if (room := room - length) < 0:
            raise WeightPoolError(
                f"{path} and its weights are past the limit of {MAX_FILE_BYTES:,} bytes; give a "
                "smaller model."
            )
        with side.open("rb") as file:
            file.seek(start)
            tensor.raw_data = file.read(length)
        tensor.ClearField("external_data")
        tensor.ClearField("data_location")
