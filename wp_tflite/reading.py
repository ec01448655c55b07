"""Reads a stranger's .tflite. No count in it is trusted, and its arrays are only viewed."""

import contextlib
import re
import struct
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import tflite

from wp_common import WeightPoolError
from wp_common.errors import first_line
from wp_common.files import PathLike, require_file
from wp_tflite.original import Op, Original, Tensor

MAX_FILE_BYTES = 256 << 20
MAX_OPS = 4096
_MAX_ENDS, _MAX_OPERANDS, _MAX_RANK, _MAX_NAME = 64, 512, 8, 120
_TYPES = ("FLOAT32", "FLOAT16", "FLOAT64", "INT8", "UINT8", "INT16", "INT32", "INT64", "BOOL")
_AXIS_SLOT = 16
_NAME_SLOTS = {"Tensor": 10, "OperatorCode": 6, "TensorMap": 4, "Metadata": 4, "Model": 10}


def _names(enumeration: type) -> dict[int, str]:
    return {number: name for name, number in vars(enumeration).items() if name[0] != "_"}


_KINDS, _OPTIONS = _names(tflite.BuiltinOperator), _names(tflite.BuiltinOptions)
_TYPE_NAMES = _names(tflite.TensorType)


@contextlib.contextmanager
def as_damage(place: str = "", remedy: str = "convert it again") -> Iterator[None]:
    """For code that trusts a file: whatever it trips over is the file's fault."""
    try:
        yield
    except WeightPoolError:
        raise
    except (
        struct.error,
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        raise WeightPoolError(
            f"The .tflite file is cut off or damaged ({place}{first_line(error)}); {remedy}."
        ) from error


def is_tflite(path: PathLike) -> bool:
    if not Path(path).is_file():
        return False
    with open(path, "rb") as file:
        return file.read(8)[4:] == b"TFL3"


def is_original(content: bytes) -> bool:
    """Whether another converter wrote it. Those all leave a description, and we leave none."""
    with contextlib.suppress(WeightPoolError), as_damage():
        model = tflite.Model.GetRootAs(content)
        return content[4:8] == b"TFL3" and bool(_text(model)) and not _is_pooled(model)
    return False


def _is_pooled(model: Any) -> bool:
    codes = map(model.OperatorCodes, range(min(model.OperatorCodesLength(), MAX_OPS)))
    notes = map(model.Metadata, range(min(model.MetadataLength(), MAX_OPS)))
    return "WP_CONV" in map(_text, codes) or "weight_pools" in map(_text, notes)


def read_original(source: bytes | PathLike) -> Original:
    content = (
        source if isinstance(source, bytes) else require_file(source, MAX_FILE_BYTES).read_bytes()
    )
    with as_damage(remedy="get it again"):
        model = tflite.Model.GetRootAs(content)
        if _is_pooled(model):
            raise WeightPoolError(
                f"{'The model' if isinstance(source, bytes) else source} is a .tflite that is "
                "converted already; give --project or --library with no --data, or the model that "
                "it came from."
            )
        return _Reader(content, model).read()


def _text(table: Any) -> str:
    """The start of its one string. The schema's own reader would copy a string of any length."""
    raw = table._tab
    if not (at := raw.Offset(_NAME_SLOTS[type(table).__name__])):
        return ""
    start = raw.Vector(at)
    text = bytes(raw.Bytes[start : start + min(raw.VectorLen(at), _MAX_NAME)])
    return re.sub(r"[^ -~]", "?", text.decode(errors="replace"))


def _vector(table: Any, field: str, most: int) -> np.ndarray:
    if not (count := getattr(table, f"{field}Length")() if table else 0):
        return np.zeros(0, np.int32)
    if count > most:
        raise ValueError(f"a list of {field} has {count:,} entries")
    return getattr(table, f"{field}AsNumpy")()


class _Reader:
    def __init__(self, content: bytes, model: Any) -> None:
        if model.SubgraphsLength() < 1:
            raise ValueError("it has no graph")
        self._content, self._model, self._graph = content, model, model.Subgraphs(0)
        self._tensors: dict[int, Tensor] = {}
        self._wrong_axes: list[int] = []  # where they are stored
        self._scales_left = len(content)  # so that aliased lists cannot take long

    def read(self) -> Original:
        if (count := self._graph.OperatorsLength()) > MAX_OPS:
            raise WeightPoolError(
                f"The .tflite file has {count:,} ops, past the limit of {MAX_OPS:,}; give a "
                "smaller model, or get the file again."
            )
        inputs, outputs = (
            [self._tensor(index) for index in _vector(self._graph, side, _MAX_ENDS).tolist()]
            for side in ("Inputs", "Outputs")
        )
        ops = [self._op(number) for number in range(count)]
        if not inputs or not outputs or len({*inputs}) < len(inputs):
            raise ValueError("inputs or outputs are missing")
        self._name_ends()
        for tensor in inputs + outputs:
            if len(tensor.scales) > 1 or tensor.data is not None:
                raise ValueError(f"{tensor.name!r} is no input or output")
        for tensor in inputs:
            if len(tensor.shape) > 1 and tensor.shape[0] != 1:
                raise WeightPoolError(
                    f"Input {tensor.name!r} has the shape {tensor.shape}, which is a batch; write "
                    "the file for one sample at a time."
                )
        return Original(self._mended(), inputs, ops, outputs)

    def _mended(self) -> bytes:
        """Old files give a bias the axis of its filters. TFLM ignores that, and LiteRT refuses."""
        content = bytearray(self._content)
        for place in self._wrong_axes:
            struct.pack_into("<i", content, place, 0)
        return bytes(content)

    def _name_ends(self) -> None:
        """A signature has the names that the model's author knew."""
        signature = self._model.SignatureDefs(0) if self._model.SignatureDefsLength() else None
        for side in ("Inputs", "Outputs") if signature and not signature.SubgraphIndex() else ():
            for number in range(min(getattr(signature, f"{side}Length")(), _MAX_ENDS)):
                entry = getattr(signature, side)(number)
                if tensor := self._tensors.get(entry.TensorIndex()):
                    tensor.name = _text(entry) or tensor.name

    def _op(self, number: int) -> Op:
        entry = self._graph.Operators(number)
        if entry.OpcodeIndex() >= self._model.OperatorCodesLength():
            raise ValueError(f"op {number} is of no kind")
        code = self._model.OperatorCodes(entry.OpcodeIndex())
        builtin = max(code.BuiltinCode(), code.DeprecatedBuiltinCode())
        kind = _KINDS.get(builtin, f"builtin {builtin}")
        inputs, outputs = (_vector(entry, s, _MAX_OPERANDS).tolist() for s in ("Inputs", "Outputs"))
        kind = f"custom op {_text(code)}" if kind == "CUSTOM" else kind
        if not outputs:  # as the ops on variables have none
            raise WeightPoolError(
                f"Op {number} ({kind}) cannot be converted: it keeps state; see docs/supported.md."
            )
        return Op(
            number,
            kind,
            [None if index == -1 else self._tensor(index) for index in inputs],
            list(map(self._tensor, outputs)),
            _options(entry),
        )

    def _tensor(self, index: int) -> Tensor:
        if not 0 <= index < self._graph.TensorsLength():
            raise ValueError(f"there is no tensor {index}")
        if index not in self._tensors:
            self._tensors[index] = self._read_tensor(index, self._graph.Tensors(index))
        return self._tensors[index]

    def _read_tensor(self, index: int, entry: Any) -> Tensor:
        name, kind, grid = _text(entry), _TYPE_NAMES.get(entry.Type()), entry.Quantization()
        if kind not in _TYPES or entry.Sparsity():
            what = "sparse" if entry.Sparsity() else f"of type {kind or entry.Type()}"
            raise WeightPoolError(
                f"Tensor {name!r} is {what}, which is not supported; give a file of float or int8."
            )
        shape = tuple(_vector(entry, "Shape", _MAX_RANK).tolist())
        free = tuple(np.flatnonzero(_vector(entry, "ShapeSignature", _MAX_RANK) < 0).tolist())
        scales, zeros = (
            _vector(grid, field, self._scales_left) for field in ("Scale", "ZeroPoint")
        )
        self._scales_left -= len(scales)
        if len(scales) and not len(zeros):
            zeros = np.zeros(len(scales))
        zeros = zeros[: len(scales)]
        is_usual = ((scales >= 0) & (scales < 1e30)).all() and (np.abs(zeros + 0.0) < 1 << 16).all()
        if len(scales) != len(zeros) or not is_usual or min(shape, default=0) < 0:
            raise ValueError(f"tensor {name!r} is out of range")
        dtype, stored = np.dtype(kind.lower()), self._buffer(entry.Buffer())
        data = stored.view(dtype).reshape(shape) if len(stored) else None
        if data is None and len(scales) == 1 and not scales[0]:
            scales = zeros = zeros[:0]  # old files say so of a tensor that is not quantized
        axis = grid.QuantizedDimension() if grid else 0
        if axis and len(shape) == 1:
            self._wrong_axes.append(grid._tab.Pos + grid._tab.Offset(_AXIS_SLOT))
            axis = 0
        return Tensor(index, name, dtype, shape, free, scales, zeros, axis, data)

    def _buffer(self, number: int) -> np.ndarray:
        if number >= self._model.BuffersLength():
            raise ValueError("a tensor's buffer is missing")
        buffer = self._model.Buffers(number)
        if buffer.Offset() > 1:  # it follows the flatbuffer
            return np.frombuffer(self._content, np.uint8, buffer.Size(), buffer.Offset())
        return _vector(buffer, "Data", len(self._content))


def _options(entry: Any) -> dict[str, Any]:
    table, stored = _OPTIONS.get(entry.BuiltinOptionsType(), ""), entry.BuiltinOptions()
    if stored is None or not hasattr(tflite, table):
        return {}
    options = getattr(tflite, table)()
    options.Init(stored.Bytes, stored.Pos)
    found = {}
    for name in (name for name in vars(type(options)) if hasattr(tflite, f"{table}Add{name}")):
        if name in ("NewShape", "SqueezeDims"):
            found[name] = _vector(options, name, _MAX_RANK).tolist()
        elif not hasattr(options, f"{name}Length") and not table.startswith("VarHandle"):
            found[name] = getattr(options, name)()
    return found
