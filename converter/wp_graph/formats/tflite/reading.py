"""The one reader of .tflite files. It trusts no count in a file, and only views its arrays."""

import re
import struct
from pathlib import Path
from typing import Any

import flatbuffers
import numpy as np
import tflite

from wp_common import WeightPoolError
from wp_common.errors import as_corrupt_file, as_unhandled
from wp_common.files import PathLike
from wp_graph.formats.tflite import metadata
from wp_graph.formats.tflite.checksum import require_intact
from wp_graph.graph import NO_TENSOR, WP_CONV, Graph, Operator, Tensor
from wp_graph.storing import from_stored

MAX_FILE_BYTES = 256 << 20
MAX_OPS = 4096
_MAX_OPERANDS, _MAX_RANK, _MAX_NAME, _MAX_VALUES = 512, 8, 512, 1 << 26
_TYPES = {"FLOAT16", "FLOAT32", "FLOAT64", "INT8", "UINT8", "INT16", "INT32", "INT64", "BOOL"}
_TYPES.add("RESOURCE")  # the handle of a variable
_AXIS_SLOT, _BUILTIN_CODE_SLOT = 16, 10
_NAME_SLOTS = {"Tensor": 10, "OperatorCode": 6, "TensorMap": 4, "Metadata": 4, "Model": 10}
_NAME_SLOTS["VarHandleOptions"] = 6


def _names(enumeration: type) -> dict[int, str]:
    return {number: name for name, number in vars(enumeration).items() if name[0] != "_"}


_OPTIONS = _names(tflite.BuiltinOptions)
_TYPE_NAMES = _names(tflite.TensorType)


def is_tflite(path: PathLike) -> bool:
    if not Path(path).is_file():
        return False
    with open(path, "rb") as file:
        return file.read(8)[4:] == b"TFL3"


def read_model(content: bytes) -> Graph:
    """An int8 file, such as wp-convert writes."""
    if content[4:8] != b"TFL3":
        raise WeightPoolError("The model is no .tflite file; give the one that wp-convert wrote.")
    with as_corrupt_file():
        graph = (file := Reader(content)).graph()
        if not file.is_described():  # ours, where it only zeroes the variables
            graph.operators = [op for op in graph.operators if op.kind != "CALL_ONCE"]
    for tensor in graph.inputs + graph.outputs:
        if tensor.dtype != "int8" or not tensor.scales:
            raise WeightPoolError(
                f"Tensor '{tensor.name}' is not quantized int8; give a model that wp-convert "
                "wrote, which it does from any .tflite with --data."
            )
    with as_unhandled():
        _require_whole(graph)
        graph = from_stored(graph)
    with as_corrupt_file():
        if notes := file.notes():
            metadata.apply_metadata(notes, graph)
    return graph


def _require_whole(graph: Graph) -> None:
    for tensor in graph.tensors():
        if not 0 < tensor.size <= _MAX_VALUES:
            raise ValueError(f"a tensor's shape is empty or past {_MAX_VALUES:,} values")
        least = -32768 if tensor.dtype == "int16" else -128
        is_inside = all(least <= zero <= 255 for zero in tensor.zero_points)
        if min(tensor.scales, default=1) <= 0 or not is_inside:
            raise ValueError("a tensor's quantization is out of range")
    made = set(graph.inputs)
    for number, op in enumerate(graph.operators):
        if not op.outputs and op.kind != "ASSIGN_VARIABLE":
            raise ValueError(f"op {number}, {op.kind}, has no output")
        if not (op.inputs or op.kind == "VAR_HANDLE") or not made.issuperset(op.sources):
            raise ValueError(f"op {number}, {op.kind}, reads a tensor that nothing wrote")
        if any(y in made or y.data is not None for y in op.outputs):
            raise ValueError(f"op {number} writes a tensor that is there already")
        made.update(op.outputs)
    if not made.issuperset(graph.outputs):
        raise ValueError("inputs or outputs are missing")


class Reader:
    """Its methods raise what `as_corrupt_file` takes for the file's fault."""

    def __init__(self, content: bytes) -> None:
        require_intact(content)
        self._content, self._model = content, tflite.Model.GetRootAs(content)
        self._tensors: dict[tuple[int, int], Tensor] = {}  # by subgraph and index
        self._ops_left = MAX_OPS
        self._wrong_axes: list[int] = []  # where they are stored
        self._left = 2 * len(content)  # of scales and options, so aliased lists cannot take long

    def is_described(self) -> bool:
        return bool(_text(self._model))

    def is_pooled(self) -> bool:
        codes = self._listed(self._model, "OperatorCodes")
        return WP_CONV in map(_text, codes) or self.notes() is not None

    def has_outside_buffers(self) -> bool:
        return any(buffer.Offset() > 1 for buffer in self._listed(self._model, "Buffers"))

    def notes(self) -> bytes | None:
        """Our metadata."""
        entries = (e for e in self._listed(self._model, "Metadata") if _text(e) == metadata.NAME)
        return next((self._buffer(entry.Buffer()).tobytes() for entry in entries), None)

    def graph(self) -> Graph:
        self._ops_left = MAX_OPS
        graph = self._subgraph(0)
        if not graph.inputs or not graph.outputs or len({*graph.inputs}) < len(graph.inputs):
            raise ValueError("inputs or outputs are missing")
        for tensor in graph.inputs + graph.outputs:
            if len(tensor.scales) > 1 or tensor.data is not None:
                raise ValueError(f"{tensor.name!r} is no input or output")
        return graph

    def _subgraph(self, place: int) -> Graph:
        if not 0 <= place < self._model.SubgraphsLength():
            raise ValueError("it has no graph")
        table = self._model.Subgraphs(place)
        self._ops_left -= (count := table.OperatorsLength())
        if self._ops_left < 0:
            raise WeightPoolError(
                f"The .tflite file has {MAX_OPS - self._ops_left:,} ops, past the limit of "
                f"{MAX_OPS:,}; give a smaller model, or get the file again."
            )
        inputs, outputs = (self._operands(place, table, side) for side in ("Inputs", "Outputs"))
        return Graph(
            inputs, [self._op(place, table.Operators(n), n) for n in range(count)], outputs
        )

    def mended(self) -> bytes:
        """Old files give a bias the axis of its filters. TFLM ignores that, and LiteRT refuses."""
        content = bytearray(self._content)
        for place in self._wrong_axes:
            struct.pack_into("<i", content, place, 0)
        return bytes(content)

    def name_ends(self) -> None:
        """A signature has the names that the model's author knew."""
        signature = self._model.SignatureDefs(0) if self._model.SignatureDefsLength() else None
        # Inputs come last, so that one which is an output too keeps the name that data goes by.
        for side in ("Outputs", "Inputs") if signature and not signature.SubgraphIndex() else ():
            for entry in self._listed(signature, side):
                if tensor := self._tensors.get((0, entry.TensorIndex())):
                    tensor.name = _text(entry) or tensor.name

    @staticmethod
    def _listed(table: Any, field: str) -> list[Any]:
        count = min(getattr(table, f"{field}Length")(), MAX_OPS)
        return [getattr(table, field)(number) for number in range(count)]

    def _operands(self, place: int, table: Any, side: str) -> list[Tensor]:
        """Without those that are left out, such as a bias."""
        indices = _vector(table, side, _MAX_OPERANDS).tolist()
        return [self._tensor(place, index) for index in indices if index != -1]

    def _spent(self, table: Any, field: str) -> np.ndarray:
        self._left -= len(found := _vector(table, field, self._left))
        return found

    def _op(self, place: int, entry: Any, number: int) -> Operator:
        if entry.OpcodeIndex() >= self._model.OperatorCodesLength():
            raise ValueError(f"op {number} is of no kind")
        code = self._model.OperatorCodes(entry.OpcodeIndex())
        builtin = _builtin_code(code)
        if (kind := tflite.BUILTIN_OPCODE2NAME.get(builtin, f"builtin {builtin}")) == "CUSTOM":
            name = re.sub("[^ -~]", "?", _text(code))
            kind = name if name == WP_CONV else f"custom op {name}"
        inputs, outputs = (self._operands(place, entry, side) for side in ("Inputs", "Outputs"))
        output, *more = outputs or [NO_TENSOR]
        custom = self._spent(entry, "CustomOptions").tobytes()
        op = Operator(kind, inputs, output, _options(entry), custom, more)
        if kind == "WHILE" and not place:  # one within another is left empty, and so is refused
            places = [op.options.pop(f"{part}SubgraphIndex") for part in ("Cond", "Body")]
            if not all(places):
                raise ValueError(f"op {number} loops over the whole model")
            op.subgraphs = [*map(self._subgraph, places)]
        return op

    def _tensor(self, place: int, index: int) -> Tensor:
        if (key := (place, index)) not in self._tensors:
            table = self._model.Subgraphs(place)
            if not 0 <= index < table.TensorsLength():
                raise ValueError(f"there is no tensor {index}")
            self._tensors[key] = self._read_tensor(table.Tensors(index))
            self._tensors[key].index = index
        return self._tensors[key]

    def _read_tensor(self, entry: Any) -> Tensor:
        name, kind, grid = _text(entry), _TYPE_NAMES.get(entry.Type()), entry.Quantization()
        if kind not in _TYPES or entry.Sparsity():
            what = "sparse" if entry.Sparsity() else f"of type {kind or entry.Type()}"
            raise WeightPoolError(
                f"Tensor {name!r} is {what}, which is not supported; give a file of float or int8."
            )
        shape, dtype = tuple(_vector(entry, "Shape", _MAX_RANK).tolist()), kind.lower()
        free = tuple(np.flatnonzero(_vector(entry, "ShapeSignature", _MAX_RANK) < 0).tolist())
        scales, zeros = self._spent(grid, "Scale"), self._spent(grid, "ZeroPoint")
        zeros = zeros[: len(scales)] if len(zeros) else np.zeros(len(scales), int)
        is_usual = ((scales >= 0) & (scales < 1e30)).all() and (np.abs(zeros + 0.0) < 1 << 16).all()
        if len(scales) != len(zeros) or not is_usual or min(shape, default=0) < 0:
            raise ValueError(f"tensor {name!r} is out of range")
        stored = self._buffer(entry.Buffer())
        data = stored.view(dtype).reshape(shape) if len(stored) else None
        if data is None and len(scales) == 1 and not scales[0]:
            scales = zeros = zeros[:0]  # old files say so of a tensor that is not quantized
        axis = grid.QuantizedDimension() if grid else 0
        if axis and len(shape) == 1:
            self._wrong_axes.append(grid._tab.Pos + grid._tab.Offset(_AXIS_SLOT))
            axis = 0
        grids = tuple(scales.tolist()), tuple(zeros.tolist())
        return Tensor(name, shape, dtype, *grids, data, axis, free_axes=free)

    def _buffer(self, number: int) -> np.ndarray:
        if number >= self._model.BuffersLength():
            raise ValueError("a tensor's buffer is missing")
        buffer = self._model.Buffers(number)
        if buffer.Offset() > 1:  # it follows the flatbuffer
            return np.frombuffer(self._content, np.uint8, buffer.Size(), buffer.Offset())
        return _vector(buffer, "Data", len(self._content))


def _builtin_code(code: Any) -> int:
    """The larger of its two fields. The `tflite` package ignores the newer one below 127."""
    newer = code._tab.GetSlot(_BUILTIN_CODE_SLOT, 0, flatbuffers.number_types.Int32Flags)
    return max(newer, code.DeprecatedBuiltinCode())


def _text(table: Any) -> str:
    """The start of its one string. The schema's own reader would copy a string of any length."""
    raw = table._tab
    if not (at := raw.Offset(_NAME_SLOTS[type(table).__name__])):
        return ""
    start = raw.Vector(at)
    text = bytes(raw.Bytes[start : start + min(raw.VectorLen(at), _MAX_NAME)])
    return text.decode(errors="replace")


def _vector(table: Any, field: str, most: int) -> np.ndarray:
    if not (count := getattr(table, f"{field}Length")() if table else 0):
        return np.zeros(0, np.int32)
    if count > most:
        raise ValueError(f"a list of {field} has {count:,} entries")
    return getattr(table, f"{field}AsNumpy")()


def _options(entry: Any) -> dict[str, Any]:
    table, stored = _OPTIONS.get(entry.BuiltinOptionsType(), ""), entry.BuiltinOptions()
    if stored is None or not hasattr(tflite, table):
        return {}
    options = getattr(tflite, table)()
    options.Init(stored.Bytes, stored.Pos)
    if table == "VarHandleOptions":
        return {"SharedName": _text(options)}
    found = {}
    for name in (name for name in vars(type(options)) if hasattr(tflite, f"{table}Add{name}")):
        if name in ("NewShape", "SqueezeDims"):
            found[name] = _vector(options, name, _MAX_RANK).tolist()
        elif not hasattr(options, f"{name}Length"):
            found[name] = getattr(options, name)()
    return found
