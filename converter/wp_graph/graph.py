"""A network, in float or in int8. Kinds, options and weights are laid out as in TFLite's schema."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from wp_common import WeightPoolError
from wp_common.anomalies import Score
from wp_common.edges import Edge
from wp_common.input_record import InputRecord
from wp_common.task import Task
from wp_common.verdict import Finding
from wp_graph.audio.front_end import FrontEnd
from wp_graph.refusals import Refusal
from wp_graph.wp_conv.pool import Pooling

Shape = tuple[int, ...]
Range = tuple[float, float]
WP_CONV, AUDIO_FEATURES = "WP_CONV", "AUDIO_FEATURES"
RESOURCE = "resource"  # the type of a variable's handle
RAW_TYPES = ("uint8", "int8", "uint16", "int16")  # of inputs that a model casts to float

MAX_WEIGHTS = 100_000_000
MAX_VALUES, MAX_SIDE = 1 << 24, 65_535  # of a tensor; WP_CONV's options hold no more
MAX_TENSORS = 512  # of a float graph; a saved Keras model has room for so many ranges
MAX_DEPTH = 32_768  # weights of a pooled filter, so that its sum and its bias fit an int32


@dataclass(eq=False)
class Tensor:
    """real = scale * (stored - zero point). Float weights have scales too, for folded layers."""

    name: str
    shape: Shape  # with the batch of one
    dtype: str = "int8"
    scales: tuple[float, ...] = ()
    zero_points: tuple[int, ...] = ()
    data: np.ndarray | None = None
    channel_axis: int = 0
    edge: Edge | None = None  # of an input or an output
    range: Range | None = None  # from calibration
    channel_ranges: tuple[Range, ...] = ()  # likewise, where it may get an edge
    inner_range: Range | None = None  # likewise, of the state inside the op that makes it
    index: int = -1  # in the file that it was read from
    free_axes: Shape = ()  # along which that file only guesses the size
    front_end: FrontEnd | None = None  # of an int8 input that is made from a waveform
    score: Score | None = None  # of an output that holds the misses of an anomaly score

    @classmethod
    def constant(cls, name: str, values: Any, dtype: str = "int32", **rest: Any) -> "Tensor":
        data = np.ascontiguousarray(values, dtype)
        return cls(name, data.shape, dtype, data=data, **rest)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self.size * np.dtype("int32" if self.dtype == RESOURCE else self.dtype).itemsize

    @property
    def sample_shape(self) -> Shape:
        return self.shape[1:] if self.shape[:1] == (1,) else self.shape

    @property
    def frames(self) -> int:
        """Of a stream's window: the steps of a sample's first axis."""
        return (self.sample_shape or (1,))[0]

    @property
    def fed_shape(self) -> Shape:
        """Of a sample that `quantized` takes."""
        return self.front_end.fed_shape if self.front_end else self.sample_shape

    @property
    def read_shape(self) -> Shape:
        """Of a sample that `dequantized` gives."""
        return (1,) if self.score else self.sample_shape

    @property
    def scale(self) -> float:
        return self.scales[0]

    @property
    def zero_point(self) -> int:
        return self.zero_points[0]

    @property
    def is_float(self) -> bool:
        return self.dtype.startswith("float")

    @property
    def is_quantized(self) -> bool:
        return "int" in self.dtype and bool(self.scales)

    @property
    def values(self) -> np.ndarray:
        if self.data is None:
            raise ValueError(f"tensor '{self.name}' is not constant")
        return self.data

    @property
    def limits(self) -> Range:
        """The least and the most that it can hold, in real units."""
        if "int" not in self.dtype:
            return -np.inf, np.inf
        low, high = self.real(np.array([np.iinfo(self.dtype).min, np.iinfo(self.dtype).max]))
        return float(low), float(high)

    @property
    def channel_range_changes(self) -> dict[int, Range]:
        """The channels whose range is not that of the one before, which a saved model stores."""
        ranges = self.channel_ranges
        return {c: each for c, each in enumerate(ranges) if not c or each != ranges[c - 1]}

    def real(self, codes: np.ndarray) -> np.ndarray:
        if not self.is_quantized:
            return codes.astype(np.float32)
        shape = [1] * codes.ndim
        if len(self.scales) > 1:
            shape[self.channel_axis] = -1
        scales, zeros = np.array([self.scales, self.zero_points], np.float32).reshape(2, *shape)
        return (codes.astype(np.float32) - zeros) * scales

    def codes(self, real: np.ndarray) -> np.ndarray:
        if "int" not in self.dtype:
            return real.astype(self.dtype)
        if self.is_quantized:
            real = np.round(real / np.float32(self.scale)) + self.zero_point
        limits = np.iinfo(self.dtype)
        return np.clip(np.round(real), limits.min, limits.max).astype(self.dtype)

    def dequantized(self, codes: np.ndarray) -> np.ndarray:
        """In the model's units, which differ from the tensor's if it has an edge."""
        if self.score and self.is_quantized:
            return self.score.in_steps_of(self.scale).of(codes.astype(np.int16) - self.zero_point)
        if self.score:
            return dataclasses.replace(self.score, noise=0).of(codes)
        return self.edge.to_model(self.real(codes)) if self.edge else self.real(codes)

    def quantized(self, values: np.ndarray) -> np.ndarray:
        """From the model's units."""
        if self.front_end:
            return self.front_end.codes(values, self.scale, self.zero_point)
        codes = np.empty(values.shape, self.dtype)
        for first in range(0, len(values), 1024):  # in parts, as floats take more memory
            part = values[first : first + 1024].astype(np.float32)
            if self.edge and self.is_quantized:  # ties must go the way that they do on a board
                part = self.edge.to_graph(part) / np.float32(self.scale) + self.zero_point
                part = np.clip(np.floor(part + np.float32(128.5)) - 128, -128, 127)
            else:
                part = self.codes(self.edge.to_graph(part) if self.edge else part)
            codes[first : first + 1024] = part
        return codes


NO_TENSOR = Tensor("", ())  # the output of an op that has none, such as one that sets a variable


@dataclass(eq=False)
class Operator:
    kind: str  # the key of its definition in wp_graph.operators
    inputs: list[Tensor]
    output: Tensor
    options: dict[str, Any] = field(default_factory=dict)  # by the schema's field names
    custom_options: bytes = b""
    more_outputs: list[Tensor] = field(default_factory=list)
    layer: str = ""  # of the user's model; all calls of a layer have its name
    relu: float | None = None  # in a float graph, the ceiling of a ReLU that it ends with
    clip: Range | None = None  # likewise, the ends that it saturates at; they include zero
    pooling: Pooling | None = None
    unpooled_reason: str = ""  # its filters are not pooled
    removed_filters: int = 0  # that had no effect
    subgraphs: list["Graph"] = field(default_factory=list)  # of a WHILE: its test and its body

    @property
    def name(self) -> str:
        return self.output.name or self.kind.lower()

    @property
    def outputs(self) -> list[Tensor]:
        return [] if self.output is NO_TENSOR else [self.output, *self.more_outputs]

    @property
    def sources(self) -> list[Tensor]:
        """The inputs that are no constants."""
        return [x for x in self.inputs if x.data is None]

    @property
    def source(self) -> Tensor:
        """The first input that is no constant."""
        return next((x for x in self.inputs if x.data is None), self.inputs[0])

    @property
    def output_limits(self) -> Range | None:
        """What its ReLU and its clip leave of a float output, if it has either."""
        if self.relu is None:
            return self.clip
        return 0.0, min(self.relu, self.clip[1]) if self.clip else self.relu

    @property
    def is_mean(self) -> bool:
        return self.kind == "MEAN"

    def filter_bank(self) -> np.ndarray:
        """The weights of an op with filters, as [filter, tap row, tap column, channel]."""
        weights = self.inputs[1].values
        if self.kind in ("DEPTHWISE_CONV_2D", "AFFINE"):
            return weights.transpose(3, 1, 2, 0)
        return weights if weights.ndim == 4 else weights[:, None, None]

    def filter_rows(self) -> np.ndarray:
        return (bank := self.filter_bank()).reshape(len(bank), -1)

    def filter_scales(self) -> np.ndarray:
        return np.array(self.inputs[1].scales, float)

    def bias(self) -> np.ndarray:
        if len(self.inputs) > 2 and (bias := self.inputs[-1].data) is not None:
            return bias.astype(float if self.inputs[-1].is_float else np.int64)
        return np.zeros(self.output.shape[-1], np.int64)

    def with_filters(
        self, scales: np.ndarray, bias: np.ndarray, rows: np.ndarray | None = None
    ) -> "Operator":
        """A copy of a float op, whose filters are rows[f] * scales[f], plus bias[f]."""
        old = self.inputs[1]
        data = old.values if rows is None else rows.reshape(old.shape)
        weights = dataclasses.replace(old, scales=tuple(scales.tolist()), data=data)
        inputs = [self.inputs[0], weights, *self.inputs[2:-1], Tensor.constant("", bias, "float64")]
        return dataclasses.replace(self, inputs=inputs)


class Remembered(NamedTuple):
    """Options that a .tflite keeps for generating code. Only wp_convert.options reads them."""

    ram: int | None = None
    optimize: str | None = None


@dataclass
class Graph:
    inputs: list[Tensor]
    operators: list[Operator]  # each after those that make its inputs
    outputs: list[Tensor]
    task: Task | None = None  # where the ops do not imply it
    remembered: Remembered = Remembered()  # noqa: RUF009 (immutable)
    input_record: InputRecord = field(default_factory=InputRecord)
    output_names: tuple[str, ...] = ()  # in a float graph, whose tensors are named for their ops
    findings: tuple[Finding, ...] = ()

    @property
    def hop(self) -> int | None:
        return self.input_record.hop

    @hop.setter
    def hop(self, hop: int | None) -> None:
        self.input_record = dataclasses.replace(self.input_record, hop=hop)

    @property
    def is_stateful(self) -> bool:
        """Its answer depends on the samples before, so they must come in order."""
        return any(op.options.get("Stateful") for op in self.operators)

    @property
    def is_stream(self) -> bool:
        """Its library takes frames, and not whole windows."""
        return bool(self.hop) or self.is_stateful

    @property
    def front_end(self) -> FrontEnd | None:
        """In float it is an op, and in int8 it belongs to the input."""
        ops = (op.options["FrontEnd"] for op in self.operators if op.kind == AUDIO_FEATURES)
        return next(ops, self.inputs[0].front_end)

    @property
    def sample_rate(self) -> int | None:
        return self.front_end.settings.rate if self.front_end else None

    def tensors(self) -> list[Tensor]:
        used = [tensor for op in self.operators for tensor in (*op.inputs, *op.outputs)]
        return list(dict.fromkeys([*self.inputs, *used, *self.outputs]))

    def with_subgraphs(self) -> list["Graph"]:
        return [self, *(each for op in self.operators for each in op.subgraphs)]

    def activations(self) -> list[Tensor]:
        return [tensor for tensor in self.tensors() if tensor.data is None]

    def readers(self, tensor: Tensor) -> list[Operator]:
        return [op for op in self.operators if tensor in op.inputs]

    def only_reader(self, tensor: Tensor) -> Operator | None:
        readers = self.readers(tensor)
        return readers[0] if len(readers) == 1 and tensor not in self.outputs else None

    def maker(self, tensor: Tensor) -> Operator | None:
        return next((op for op in self.operators if op.output is tensor), None)

    def used_operators(self) -> list[Operator]:
        """Those that an output depends on."""
        needed, used = set(self.outputs), []
        for op in reversed(self.operators):
            if not needed.isdisjoint(op.outputs):
                needed.update(op.inputs)
                used.append(op)
        return used[::-1]

    def last_step(self, tensor: Tensor) -> Operator | None:
        """The op that makes `tensor`, leaving aside those that only read it another way."""
        op = self.maker(tensor)
        while op and op.kind in ("RESHAPE", "RESCALE"):
            op = self.maker(op.source)
        return op

    def copy(self) -> "Graph":
        """With tensors and ops of its own. The arrays are shared, so no pass writes into one."""
        copies = {tensor: dataclasses.replace(tensor) for tensor in self.tensors()}

        def copied(tensors: list[Tensor]) -> list[Tensor]:
            return [copies[tensor] for tensor in tensors]

        operators = [
            dataclasses.replace(
                op,
                inputs=copied(op.inputs),
                output=copies[op.output],
                more_outputs=copied(op.more_outputs),
                options=dict(op.options),
            )
            for op in self.operators
        ]
        return dataclasses.replace(
            self, inputs=copied(self.inputs), operators=operators, outputs=copied(self.outputs)
        )


def image_shape(shape: Shape) -> Shape:
    """Height, width and channels: a sequence is one row, and a vector one pixel."""
    return (math.prod(shape[:-2]), *(1, 1, *shape)[-2:])


def refusal(layer: str, reason: str) -> WeightPoolError:
    return Refusal(f"Layer '{layer}'", reason)
