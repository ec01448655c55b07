"""What the translations of all ops share: tensors, names, and the limits on a model's size."""

import math
import re
from collections import Counter
from collections.abc import Container, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_graph.builder import Builder
from wp_graph.graph import MAX_VALUES, MAX_WEIGHTS, Operator, Shape, Tensor, image_shape
from wp_graph.refusals import SEE_DOCS, Refusal

# Far past any microcontroller. They keep a small file from taking gigabytes or hours.
_LIMITS = {"values": 1 << 26, "weights": MAX_WEIGHTS, "multiply-adds": 10**10, "layers": 2048}
_SMALLER = "give a smaller model, or get the file again"
_KERAS_NAMES = {  # of the layers that users name in options
    "CONV_2D": "conv2d",
    "DEPTHWISE_CONV_2D": "depthwiseconv2d",
    "FULLY_CONNECTED": "dense",
    "TRANSPOSE_CONV": "conv2dtranspose",
}


@dataclass(frozen=True, eq=False)
class View:
    """A tensor of the file that depends on the input.

    `tensor` holds its values in the same order, in whichever shape it was made. So a reshape costs
    no op, and the file's batch of one may stand on any axis.
    """

    tensor: Tensor
    shape: Shape
    origin: Any = None  # how it was made, if that may be the start of a chain that is one layer

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reshaped(self, shape: Sequence[int]) -> "View":
        return replace(self, shape=tuple(shape))


def around(shape: Sequence[int], first: int, end: int) -> Shape:
    """As an image whose width is the axes from `first` up to `end`."""
    return math.prod(shape[:first]), math.prod(shape[first:end]), math.prod(shape[end:])


class Importer(Builder):
    def __init__(self) -> None:
        super().__init__()
        self.place = ""  # in the file, as an error names it
        self.is_approximate = False  # the file does not round there as its translation would
        self.unexpanded: dict[Any, Any] = {}  # what each value was broadcast from
        self._number, self._title = 0, ""
        self._names: set[str] = set()
        self._spent: Counter[str] = Counter()
        self._reshaped: dict[tuple[Tensor, Shape], Tensor] = {}
        self._transposed: dict[tuple[Tensor, Shape], Tensor] = {}

    def begin(self, place: str, number: int, title: str) -> None:
        """What follows stands for the file's op of that number. Only ONNX gives it a title."""
        self.place, self._number, self._title = place, number, title
        self.is_approximate = False

    def refuse(self, cause: str, remedy: str = SEE_DOCS) -> WeightPoolError:
        return op_refusal(self.place, cause, remedy)

    def spend(self, what: str, count: int) -> None:
        self._spent[what] += count
        if self._spent[what] > _LIMITS[what]:
            refusal = self.refuse(f"with it the model is past {_LIMITS[what]:,} {what}", _SMALLER)
            raise WeightPoolError(str(refusal))  # so that no further op is looked at

    def require_size(self, shape: Sequence[int]) -> None:
        if min(shape, default=1) < 1 or math.prod(shape) > MAX_VALUES or len(shape) > 8:
            cause = f"a tensor of {tuple(shape)} is empty or past {MAX_VALUES:,} values"
            raise self.refuse(cause, _SMALLER)

    def unique(self, wanted: str) -> str:
        self._names.add(name := plain_name(wanted, self._names))
        return name

    def add(self, kind: str, inputs: Sequence[Any], shape: Shape = (), **options: Any) -> Tensor:
        """Each op is a layer of its own, named for its kind and for the number of the file's op."""
        is_counted = kind != "CLIP"  # which ends as part of another op
        self.spend("layers", is_counted)
        usual = f"{_KERAS_NAMES.get(kind, kind.lower())}_{self._number}"
        self.layer = self.name = self.unique((kind in _KERAS_NAMES and self._title) or usual)
        result = super().add(kind, inputs, shape, **options)
        self.require_size(result.shape[1:])
        self.spend("values", result.size * is_counted)
        return result

    def maker(self, x: Tensor) -> Operator | None:
        return next((op for op in reversed(self.operators) if op.output is x), None)

    def tensor(self, x: View, shape: Sequence[int]) -> Tensor:
        """Its tensor in the graph, with samples of that shape."""
        if x.tensor.shape == (wanted := (1, *shape)):
            return x.tensor
        if (x.tensor, wanted) not in self._reshaped:
            self._reshaped[x.tensor, wanted] = self.add("RESHAPE", [x.tensor], wanted)
        return self._reshaped[x.tensor, wanted]

    def transposed(self, x: Tensor, order: Shape) -> Tensor:
        if (x, order) not in self._transposed:
            self._transposed[x, order] = self.add("TRANSPOSE", [x, order])
        return self._transposed[x, order]

    def by_last_axis(self, x: View) -> Tensor:
        depth = x.shape[-1] if x.shape else 1
        if x.size == depth:
            return self.tensor(x, (depth,))
        return x.tensor if x.tensor.shape[-1] == depth else self.tensor(x, image_shape(x.shape))

    def constant(self, value: Any) -> np.ndarray:
        if not isinstance(value, np.ndarray):
            raise self.refuse("its weights or settings are computed from the input")
        return value

    def whole_numbers(self, value: Any) -> Any:
        if self.constant(value).size > 512 or value.dtype.kind != "i":
            raise self.refuse("its settings are no short list of whole numbers")
        return value.tolist()

    def axis(self, number: int, rank: int) -> int:
        return range(rank)[number]


def op_refusal(place: str, cause: str, remedy: str = SEE_DOCS) -> WeightPoolError:
    return Refusal(place, f"{cause}; {remedy}")


def plain_name(wanted: str, taken: Container[str]) -> str:
    name = re.sub(r"[^\w.-]+", "_", wanted, flags=re.ASCII).strip("_")[:64] or "tensor"
    while name in taken:
        name += "_"
    return name
