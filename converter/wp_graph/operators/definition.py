"""What the definition of an operator holds. The defaults suit one that works value by value."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Protocol, TypeVar

import numpy as np

from wp_graph.audio.front_end import FrontEnd
from wp_graph.bounds import ANY, Bounds
from wp_graph.formulas import composed, evaluate
from wp_graph.graph import Graph, Operator, Range, Shape, Tensor, image_shape
from wp_graph.quantization import Quantization

# Takes an array for each operand, with the samples along an extra first axis. Its result has the
# output's values in their order, and any shape.
Function = Callable[..., np.ndarray]
ChannelUse = Literal["", "mixed", "kept", "ignored"]


class Int8Builder(Protocol):
    """What `quantize` writes an op's int8 form with. `passes/quantizing.py` explains each."""

    twin: Graph

    def operand(self, tensor: Tensor, layout: str = "") -> Tensor: ...
    def grid(self, tensor: Tensor) -> Quantization: ...
    def fused(self) -> dict[str, Any]: ...
    def is_joined(self, tensor: Tensor) -> bool: ...
    def taken_in(self, op: Operator) -> Operator | None: ...
    def begin_with(self, front_end: FrontEnd) -> Tensor: ...
    def reshaped(self, x: Tensor, shape: Shape, *, grid: Quantization | None = None) -> Tensor: ...
    def emit(
        self, kind: str, inputs: list[Tensor], grid: Quantization | None = None, **options: Any
    ) -> Tensor: ...


class OpDefinition:
    name: str  # the schema's, if it is a builtin op

    formula = ""  # if it is a function of one value; its options may stand in braces

    # Its form in a .tflite.
    options_table: str | None = None
    version = 2  # the first that has int8

    # TFLM's kernel wants its input in any shape, in the tensor's own, or as an image of four axes.
    layout: Literal["any", "own", "image"] = "any"
    keeps_grid = False  # it only moves or picks values
    fixed_range: Range | None = None  # of its output, by the TFLite specification
    reach: float | None = None  # an input this far below its row's largest has no effect
    saturation: float | None = None  # past this size, an input has no more effect on int8
    takes_relu = False  # a ReLU after it can be fused with it
    head = ""  # what an output that it makes is, as wp_common.task names that
    least_chunk = 8  # samples that the executor takes at once; fewer would slow BLAS

    @property
    def has_own_grid(self) -> bool:
        """Calibration is free to choose the range of its output."""
        return not (self.keeps_grid or self.fixed_range)

    def operands(self, op: Operator) -> list[Tensor]:
        """The inputs whose values its functions take. The rest are weights and settings."""
        return [op.source]

    def shape(self, op: Operator) -> Shape:
        """Of the output. Raises ValueError if the inputs and the options do not suit each other."""
        return op.source.shape

    def formula_of(self, op: Operator, *sources: str) -> str:
        """Given those of its sources, if it does the same to every value."""
        return self.formula and composed(self.formula.format_map(op.options), *sources)

    def in_float(self, op: Operator) -> Function:
        formula = self.formula_of(op, "x")
        return lambda x: evaluate(formula, x)

    def in_integers(self, op: Operator) -> Function:
        """With the very bytes of TFLM's reference kernel."""
        raise NotImplementedError

    def output_range(self, op: Operator) -> Range | None:
        """Where that follows from the input's. Otherwise calibration finds it."""
        return op.source.range if self.keeps_grid else self.fixed_range

    def inner_range(self, op: Operator, operands: list[np.ndarray]) -> Range | None:
        """Of what it holds on the way to its output, if its int8 form needs to know."""
        return None

    def input_grid(self, op: Operator, grid: Quantization) -> Quantization:
        """What it would make of the grid of an input that nothing else reads."""
        return grid

    def takes_in(self, maker: Operator) -> bool:
        """Whether its int8 form also does the work of this op, whose output it alone reads."""
        return False

    def bounds(self, op: Operator, inputs: list[Bounds]) -> Bounds:
        """Of an int8 output, given those of the operands."""
        return ANY

    def channels(self, op: Operator) -> ChannelUse:
        """For pruning: it sums over all channels, keeps each apart, or takes no note of them."""
        return ""

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        """Adds the int8 ops that stand for the float `op`, and returns their result."""
        return quantizer.emit(self.name, [quantizer.operand(op.source)], **op.options)

    def stored(self, op: Operator) -> list[Operator]:
        """The builtin ops that stand for the int8 `op` in a file."""
        return [op]

    def recognized(self, ops: Sequence[Operator]) -> Operator | None:
        """The op that `stored` made the first few of `ops` from, if it changed one."""
        return None


KINDS: dict[str, OpDefinition] = {}
_Class = TypeVar("_Class", bound=type[OpDefinition])


def defines(*names: str) -> Callable[[_Class], _Class]:
    def register(definition: _Class) -> _Class:
        for name in names:
            KINDS[name] = definition()
            KINDS[name].name = name
        return definition

    return register


def as_images(x: np.ndarray) -> np.ndarray:
    return x.reshape(len(x), *image_shape(x.shape[1:]))


def new_images(count: int, image: Sequence[int], dtype: Any, value: float = 0) -> np.ndarray:
    """[sample, row, column, channel], held as [row, channel, column, sample].

    That keeps NumPy's inner loops long where channels are few, and its results inherit the order.
    """
    height, width, channels = image
    return np.full((height, channels, width, count), value, dtype).transpose(3, 0, 2, 1)


def looked_up(table: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """table[codes + 128], in the order in which `codes` lie in memory."""
    order = np.argsort(codes.strides)[::-1]
    found = np.roll(table, 128).take(codes.view(np.uint8).transpose(order))
    return found.transpose(np.argsort(order))
