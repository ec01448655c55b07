"""Graph <-> .tflite."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import flatbuffers
import numpy as np
import tflite

from wp_common import WeightPoolError
from wp_convert.format.graph import Graph, Operator, Tensor
from wp_convert.format.metadata import NAME, apply_metadata, encode_metadata
from wp_tflite.reading import MAX_FILE_BYTES as MAX_FILE_BYTES
from wp_tflite.reading import as_damage as as_damage

_MAX_ELEMENTS, _MAX_METADATA = 1 << 26, 256
_ALIGNMENT = 16  # a line of the F207's flash, so that a block of a LUT row is one fetch


class Builtin(NamedTuple):
    options: str | None
    version: int  # the first that has int8
    registerer: str  # the method of TFLM's resolver


BUILTINS = {
    "ADD": Builtin("AddOptions", 2, "AddAdd"),
    "AVERAGE_POOL_2D": Builtin("Pool2DOptions", 2, "AddAveragePool2D"),
    "CONCATENATION": Builtin("ConcatenationOptions", 2, "AddConcatenation"),
    "CONV_2D": Builtin("Conv2DOptions", 3, "AddConv2D"),
    "DEPTHWISE_CONV_2D": Builtin("DepthwiseConv2DOptions", 3, "AddDepthwiseConv2D"),
    "ELU": Builtin(None, 1, "AddElu"),
    "FULLY_CONNECTED": Builtin("FullyConnectedOptions", 4, "AddFullyConnected"),
    "GATHER": Builtin("GatherOptions", 2, "AddGather"),
    "HARD_SWISH": Builtin(None, 1, "AddHardSwish"),
    "L2_NORMALIZATION": Builtin("L2NormOptions", 2, "AddL2Normalization"),
    "LEAKY_RELU": Builtin("LeakyReluOptions", 2, "AddLeakyRelu"),
    "LOGISTIC": Builtin(None, 2, "AddLogistic"),
    "MAX_POOL_2D": Builtin("Pool2DOptions", 2, "AddMaxPool2D"),
    "MEAN": Builtin("ReducerOptions", 2, "AddMean"),
    "MUL": Builtin("MulOptions", 2, "AddMul"),
    "PAD": Builtin(None, 2, "AddPad"),
    "PRELU": Builtin(None, 1, "AddPrelu"),
    "QUANTIZE": Builtin(None, 2, "AddQuantize"),
    "REDUCE_MAX": Builtin("ReducerOptions", 2, "AddReduceMax"),
    "RELU": Builtin(None, 2, "AddRelu"),
    "RELU6": Builtin(None, 2, "AddRelu6"),
    "RESHAPE": Builtin(None, 1, "AddReshape"),
    "RESIZE_BILINEAR": Builtin("ResizeBilinearOptions", 3, "AddResizeBilinear"),
    "RESIZE_NEAREST_NEIGHBOR": Builtin(
        "ResizeNearestNeighborOptions", 2, "AddResizeNearestNeighbor"
    ),
    "SOFTMAX": Builtin("SoftmaxOptions", 2, "AddSoftmax"),
    "STRIDED_SLICE": Builtin("StridedSliceOptions", 2, "AddStridedSlice"),
    "SUB": Builtin("SubOptions", 2, "AddSub"),
    "TANH": Builtin(None, 2, "AddTanh"),
    "TRANSPOSE": Builtin(None, 2, "AddTranspose"),
    "TRANSPOSE_CONV": Builtin("TransposeConvOptions", 3, "AddTransposeConv"),
}


def write_model(graph: Graph, names: bool = True, metadata: bool = True) -> bytes:
    """Without `names`, only the inputs and outputs keep theirs."""
    out = _Writer()
    tensors = {tensor: number for number, tensor in enumerate(graph.tensors())}
    kinds = list(dict.fromkeys(op.kind for op in graph.operators))
    buffers = [out.table("Buffer")]  # by convention the first is empty
    written = []
    for tensor in tensors:
        if tensor.data is not None:
            buffers.append(out.table("Buffer", Data=out.aligned(tensor.data.tobytes())))
        named = names or tensor in graph.inputs or tensor in graph.outputs
        written.append(
            out.tensor(tensor, len(buffers) - 1 if tensor.data is not None else 0, named)
        )
    operators = [out.operator(op, kinds.index(op.kind), tensors) for op in graph.operators]
    subgraph = out.table(
        "SubGraph",
        Tensors=out.tables(written),
        Inputs=out.array([tensors[tensor] for tensor in graph.inputs]),
        Outputs=out.array([tensors[tensor] for tensor in graph.outputs]),
        Operators=out.tables(operators),
    )
    entries = []
    if notes := encode_metadata(graph) if metadata else b"":
        entries.append(
            out.table("Metadata", Name=out.builder.CreateString(NAME), Buffer=len(buffers))
        )
        buffers.append(out.table("Buffer", Data=out.aligned(notes)))
    model = out.table(
        "Model",
        Version=3,
        OperatorCodes=out.tables([out.operator_code(kind) for kind in kinds]),
        Subgraphs=out.tables([subgraph]),
        Buffers=out.tables(buffers),
        Metadata=out.tables(entries) if entries else None,
    )
    out.builder.Finish(model, b"TFL3")
    return bytes(out.builder.Output())


class _Writer:
    def __init__(self) -> None:
        self.builder = flatbuffers.Builder(1024)

    def table(self, kind: str, **fields: Any) -> int:
        getattr(tflite, f"{kind}Start")(self.builder)
        for name, value in fields.items():
            if value is not None:
                getattr(tflite, f"{kind}Add{name}")(self.builder, value)
        return getattr(tflite, f"{kind}End")(self.builder)

    def tables(self, offsets: Sequence[int]) -> int:
        self.builder.StartVector(4, len(offsets), 4)
        for offset in reversed(offsets):
            self.builder.PrependUOffsetTRelative(offset)
        return self.builder.EndVector()

    def array(self, values: Sequence[Any], dtype: str = "<i4") -> int:
        return self.builder.CreateNumpyVector(np.array(values, dtype))

    def aligned(self, data: bytes) -> int:
        self.builder.Prep(_ALIGNMENT, len(data))  # Python's flatbuffers ignores force_align
        return self.builder.CreateByteVector(data)

    def tensor(self, tensor: Tensor, buffer: int, named: bool) -> int:
        quantization = None
        if tensor.scales:
            quantization = self.table(
                "QuantizationParameters",
                Scale=self.array(tensor.scales, "<f4"),
                ZeroPoint=self.array(tensor.zero_points, "<i8"),
                QuantizedDimension=tensor.channel_axis,
            )
        return self.table(
            "Tensor",
            Shape=self.array(tensor.shape),
            Type=getattr(tflite.TensorType, tensor.dtype.upper()),
            Buffer=buffer,
            Name=self.builder.CreateString(tensor.name) if named and tensor.name else None,
            Quantization=quantization,
        )

    def operator(self, op: Operator, code: int, tensors: dict[Tensor, int]) -> int:
        table = BUILTINS[op.kind].options if op.kind in BUILTINS else None
        return self.table(
            "Operator",
            OpcodeIndex=code,
            Inputs=self.array([tensors[tensor] for tensor in op.inputs]),
            Outputs=self.array([tensors[op.output]]),
            BuiltinOptionsType=table and getattr(tflite.BuiltinOptions, table),
            BuiltinOptions=table and self.table(table, **op.options),
            CustomOptions=self.aligned(op.custom_options) if op.custom_options else None,
        )

    def operator_code(self, kind: str) -> int:
        builtin = BUILTINS.get(kind)
        code = getattr(tflite.BuiltinOperator, kind if builtin else "CUSTOM")
        return self.table(
            "OperatorCode",
            DeprecatedBuiltinCode=min(code, 127),
            BuiltinCode=code,
            Version=builtin.version if builtin else 1,
            CustomCode=None if builtin else self.builder.CreateString(kind),
        )


def read_model(content: bytes) -> Graph:
    if content[4:8] != b"TFL3":
        raise WeightPoolError("The model is no .tflite file; give the one that wp-convert wrote.")
    with as_damage():
        return _read(tflite.Model.GetRootAs(content))


def _read(model: Any) -> Graph:
    subgraph = model.Subgraphs(0)
    tensors = [_read_tensor(model, subgraph.Tensors(i)) for i in range(subgraph.TensorsLength())]

    def listed(owner: Any, field: str) -> list[Tensor]:
        return [tensors[number] for number in _vector(owner, field) if number != -1]

    graph = Graph(listed(subgraph, "Inputs"), [], listed(subgraph, "Outputs"))
    known = {*graph.inputs, *(tensor for tensor in tensors if tensor.data is not None)}
    for number in range(subgraph.OperatorsLength()):
        entry = subgraph.Operators(number)
        code = model.OperatorCodes(entry.OpcodeIndex())
        kind = tflite.opcode2name(max(code.BuiltinCode(), code.DeprecatedBuiltinCode()))
        kind = code.CustomCode().decode() if kind == "CUSTOM" else kind
        custom = bytes(entry.CustomOptionsAsNumpy()) if entry.CustomOptionsLength() else b""
        inputs, outputs = listed(entry, "Inputs"), listed(entry, "Outputs")
        if not known.issuperset(inputs):
            raise ValueError(f"op {number} reads a tensor that nothing wrote")
        known.update(outputs)
        graph.operators.append(
            Operator(kind, inputs, outputs[0], _read_options(kind, entry), custom)
        )
    if not graph.inputs or not graph.outputs or not known.issuperset(graph.outputs):
        raise ValueError("inputs or outputs are missing")
    for tensor in graph.inputs + graph.outputs:
        if tensor.dtype != "int8" or not tensor.scales:
            raise WeightPoolError(
                f"Tensor '{tensor.name}' is not quantized int8; give a model that wp-convert "
                "wrote, which it does from any .tflite with --data."
            )
    for entry in map(model.Metadata, range(min(model.MetadataLength(), _MAX_METADATA))):
        if entry.Name() == NAME:
            apply_metadata(bytes(model.Buffers(entry.Buffer()).DataAsNumpy()), graph)
    return graph


def _vector(table: Any, field: str) -> list[Any]:
    present = table and getattr(table, f"{field}Length")()
    return getattr(table, f"{field}AsNumpy")().tolist() if present else []


def _read_tensor(model: Any, entry: Any) -> Tensor:
    types = {number: name.lower() for name, number in vars(tflite.TensorType).items()}
    quantization = entry.Quantization()
    tensor = Tensor(
        (entry.Name() or b"").decode(errors="replace"),
        tuple(_vector(entry, "Shape")),
        types[entry.Type()],
        tuple(_vector(quantization, "Scale")),
        tuple(_vector(quantization, "ZeroPoint")),
        channel_axis=quantization.QuantizedDimension() if quantization else 0,
    )
    if len(tensor.shape) > 8 or min(tensor.shape, default=1) < 1 or tensor.size > _MAX_ELEMENTS:
        raise ValueError(f"a tensor's shape is empty or past {_MAX_ELEMENTS:,} values")
    if len(tensor.scales) != len(tensor.zero_points) or not all(
        0 < scale < 1e30 and -128 <= zero <= 255
        for scale, zero in zip(tensor.scales, tensor.zero_points, strict=True)
    ):
        raise ValueError("a tensor's quantization is out of range")
    if entry.Buffer() >= model.BuffersLength():
        raise ValueError("a tensor's buffer is missing")
    buffer = model.Buffers(entry.Buffer())
    if buffer.DataLength():
        tensor.data = buffer.DataAsNumpy().view(tensor.dtype).reshape(tensor.shape)
    return tensor


def _read_options(kind: str, entry: Any) -> dict[str, Any]:
    table, stored = BUILTINS[kind].options if kind in BUILTINS else None, entry.BuiltinOptions()
    if table is None or stored is None:
        return {}
    options = getattr(tflite, table)()
    options.Init(stored.Bytes, stored.Pos)
    fields = [name for name in vars(type(options)) if hasattr(tflite, f"{table}Add{name}")]
    return {name: getattr(options, name)() for name in fields}
