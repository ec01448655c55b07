"""Writes an int8 graph as a .tflite."""

from collections.abc import Sequence
from typing import Any

import flatbuffers
import numpy as np
import tflite

from wp_graph.formats.tflite.checksum import with_checksum
from wp_graph.formats.tflite.metadata import NAME, encode_metadata
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.storing import as_stored

_ALIGNMENT = 16  # a line of the F207's flash, so that a block of a LUT row is one fetch
_OTHER_TABLES = {"SPLIT": "SplitOptions", "VAR_HANDLE": "VarHandleOptions", "WHILE": "WhileOptions"}
_OTHER_TABLES["BATCH_MATMUL"] = "BatchMatMulOptions"


def write_model(graph: Graph, names: bool = True, metadata: bool = True) -> bytes:
    """Without `names`, only the inputs and outputs keep theirs.

    Without `metadata` it also has no checksum, which only the host reads.
    """
    notes = encode_metadata(graph) if metadata else b""
    out = _Writer(as_stored(graph))
    subgraphs, buffers, entries = (
        [out.subgraph(each, names) for each in out.graphs],
        out.buffers,
        [],
    )
    if notes:
        entries.append(
            out.table("Metadata", Name=out.builder.CreateString(NAME), Buffer=len(buffers))
        )
        buffers.append(out.table("Buffer", Data=out.aligned(notes)))
    model = out.table(
        "Model",
        Version=3,
        OperatorCodes=out.tables([out.operator_code(kind) for kind in out.kinds]),
        Subgraphs=out.tables(subgraphs),
        Buffers=out.tables(buffers),
        Metadata=out.tables(entries) if entries else None,
    )
    out.builder.Finish(model, b"TFL3")
    content = bytes(out.builder.Output())
    return with_checksum(content) if metadata else content


class _Writer:
    def __init__(self, graph: Graph) -> None:
        self.builder, self.graphs = flatbuffers.Builder(1024), graph.with_subgraphs()
        self.kinds = list(dict.fromkeys(op.kind for each in self.graphs for op in each.operators))
        self.buffers = [self.table("Buffer")]  # by convention the first is empty
        self._numbers = {id(each): number for number, each in enumerate(self.graphs)}
        self._variables: dict[Tensor, int] = {}  # by their handles

    def subgraph(self, graph: Graph, names: bool) -> int:
        tensors, written = {tensor: number for number, tensor in enumerate(graph.tensors())}, []
        for tensor in tensors:
            if tensor.data is not None:
                self.buffers.append(self.table("Buffer", Data=self.aligned(tensor.data.tobytes())))
            named = names or tensor in graph.inputs or tensor in graph.outputs
            buffer = len(self.buffers) - 1 if tensor.data is not None else 0
            written.append(self.tensor(tensor, buffer, named))
        operators = [self.operator(op, tensors) for op in graph.operators]
        return self.table(
            "SubGraph",
            Tensors=self.tables(written),
            Inputs=self.array([tensors[tensor] for tensor in graph.inputs]),
            Outputs=self.array([tensors[tensor] for tensor in graph.outputs]),
            Operators=self.tables(operators),
        )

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

    def operator(self, op: Operator, tensors: dict[Tensor, int]) -> int:
        table = KINDS[op.kind].options_table if op.kind in KINDS else _OTHER_TABLES.get(op.kind)
        options = op.options
        if op.kind == "CALL_ONCE":
            table = "CallOnceOptions"
            options = {"InitSubgraphIndex": self._numbers[id(op.subgraphs[0])]}
        elif op.subgraphs:
            test, body = (self._numbers[id(each)] for each in op.subgraphs)
            options = {"CondSubgraphIndex": test, "BodySubgraphIndex": body}
        elif op.kind == "VAR_HANDLE":
            number = self._variables.setdefault(op.output, len(self._variables))
            options = {"SharedName": self.builder.CreateString(f"state{number}")}
        return self.table(
            "Operator",
            OpcodeIndex=self.kinds.index(op.kind),
            Inputs=self.array([tensors[tensor] for tensor in op.inputs]),
            Outputs=self.array([tensors[tensor] for tensor in op.outputs]),
            BuiltinOptionsType=table and getattr(tflite.BuiltinOptions, table),
            BuiltinOptions=table and self.table(table, **options),
            CustomOptions=self.aligned(op.custom_options) if op.custom_options else None,
        )

    def operator_code(self, kind: str) -> int:
        builtin = hasattr(tflite.BuiltinOperator, kind)
        code = getattr(tflite.BuiltinOperator, kind if builtin else "CUSTOM")
        return self.table(
            "OperatorCode",
            DeprecatedBuiltinCode=min(code, 127),
            BuiltinCode=code,
            Version=KINDS[kind].version if builtin and kind in KINDS else 1,
            CustomCode=None if builtin else self.builder.CreateString(kind),
        )
