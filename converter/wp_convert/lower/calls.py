"""A step of the standalone runtime: calls of kernels, with what they cost."""

from collections import Counter, defaultdict
from collections.abc import Hashable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from wp_common import WeightPoolError
from wp_convert.lower.int8_model import Factors
from wp_convert.lower.kernel_model import LoopCounts
from wp_convert.lower.loops import requantizer
from wp_graph.fixed_point import OutputRange, filter_multipliers
from wp_graph.graph import Operator, Tensor
from wp_graph.short_factors import LinearRequant, has_short_factors
from wp_graph.window import Window
from wp_graph.wp_conv.conv import PooledConv


class Struct(NamedTuple):
    """A constant of a C++ type, by its fields in order."""

    kind: str
    fields: tuple[Any, ...]


class Structs(NamedTuple):
    """An array of such constants, of `each_bytes` each."""

    kind: str
    rows: list[Any]
    each_bytes: int


class At(NamedTuple):
    """A pointer into a tensor."""

    tensor: Tensor
    offset: int = 0


class InArena(NamedTuple):
    offset: Any


class InState(NamedTuple):
    """A pointer into a step's own state, which lasts between calls and starts as zeros."""

    offset: Any = 0


class Address(NamedTuple):
    value: Any


class Call(NamedTuple):
    function: str
    arguments: tuple[Any, ...]


SCRATCH, SINK = object(), object()  # arguments that the memory plan and the fusion decide
WINDOW = "Window"  # the option that marks a band of an op, whose padding is no SAME or VALID
# The kinds of op that only a stream's graph has. See hops.py.
SPLICE = "SPLICE"  # joins runs of its input and of its state, and keeps others for the next hop
PUSH = "PUSH"  # takes the frames of the input as they come
STRUCT_BYTES = defaultdict(lambda: 60, Window=28, LinearAdd=12, PairedDepthwise=80)


class Addition(NamedTuple):
    op: Operator
    other: Tensor  # the input that is not the convolution's result
    plane: tuple[int, int, int]


@dataclass(eq=False)
class Step:
    op: Operator
    calls: list[Call] = field(default_factory=list)  # none for a reshape, or yet for a WP_CONV
    events: LoopCounts = field(default_factory=Counter)
    scratch_bytes: int = 0
    state_bytes: int = 0
    live_bytes: int = 0  # of the arena, once it is planned
    pooling: Operator | None = None  # fused with it
    addition: Addition | None = None  # likewise
    conv: PooledConv | None = None  # of a WP_CONV
    kernel: Hashable = None  # tells the steps for one op apart, if it has several
    loops: frozenset[str] = frozenset()  # that its calls take from the table
    band_rows: int = 0  # once it is planned, if it runs in bands

    @property
    def code(self) -> frozenset[str]:
        return self.loops | {call.function for call in self.calls}

    @property
    def output(self) -> Tensor:
        return self.last.output

    @property
    def last(self) -> Operator:
        return self.pooling or (self.addition.op if self.addition else self.op)

    @property
    def sources(self) -> list[Tensor]:
        return self.op.sources + ([self.addition.other] if self.addition else [])

    @property
    def is_view(self) -> bool:
        return self.op.kind == "RESHAPE"

    @property
    def averages(self) -> bool:
        return self.pooling is not None and self.pooling.kind == "AVERAGE_POOL_2D"


def window_of(op: Operator) -> Window:
    return op.options.get(WINDOW) or Window.of(op)


def requantizing(step: Step) -> Step:
    """With the loop for one pixel."""
    loop = requantizer(has_short_factors(step.op), step.op.output.zero_point)
    step.loops = frozenset({loop})
    return step


def single_call(
    op: Operator, function: str, *arguments: Any, scratch: int = 0, **events: int
) -> Step:
    constants = sum(x.data.nbytes for x in op.inputs if x.data is not None)
    counts = Counter(call=1, constant_byte=constants, **events)
    return Step(op, [Call(function, arguments)], counts, scratch)


def filter_scales(op: Operator, offset: int | None = None) -> tuple[Any, ...]:
    """A wp::FilterScales. With `offset`, for a kernel that multiplies by input + `offset`."""
    bias = op.bias()
    if offset is not None:
        bias -= (op.inputs[0].zero_point + offset) * op.filter_rows().sum(axis=1, dtype=np.int64)
    mantissas, exponents = filter_multipliers(op)
    if has_short_factors(op):
        return (
            *LinearRequant.of(bias, mantissas, exponents, op.output.zero_point),
            OutputRange.of(op),
            "true",
            "&kLoops",
        )
    arrays = bias.astype(np.int32), mantissas.astype(np.int32), exponents.astype(np.int8)
    return *arrays, OutputRange.of(op), "false", "&kLoops"


def factors_of(op: Operator) -> Factors:
    return Factors.of(OutputRange.of(op), has_short_factors(op), *filter_multipliers(op))


def unsupported(op: Operator, reason: str) -> WeightPoolError:
    return WeightPoolError(
        f"Layer '{op.name}': the standalone runtime has no {reason}; use the TFLM runtime "
        "(--board nucleo_f207zg_tflm), or convert the file with --data if another tool wrote it."
    )
