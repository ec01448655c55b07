"""What the translations of all ops share: tensors, new layers, and the bounds on both."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_keras.lowering import MAX_VALUES
from wp_keras.ops import image_shape
from wp_keras.pooling import MAX_WEIGHTS
from wp_tflite import Op
from wp_tflite.original import Shape, plain_name

# Far past any microcontroller. They keep a small file from taking gigabytes or hours.
_LIMITS = {"values": 1 << 26, "weights": MAX_WEIGHTS, "multiply-adds": 10**10, "layers": 2048}


@dataclass(frozen=True, eq=False)
class Live:
    """A tensor that depends on the input.

    `tensor` holds its values in the same order, in whichever shape it was made. So a reshape costs
    no layer, and the file's batch of one may stand on any axis.
    """

    tensor: Any
    shape: Shape
    origin: Any = None  # how it was made, if that may be the start of a chain that is one layer

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def reshaped(self, shape: Sequence[int]) -> "Live":
        return replace(self, shape=tuple(shape))


def around(shape: Sequence[int], first: int, end: int) -> Shape:
    """As an image whose width is the axes from `first` up to `end`."""
    return math.prod(shape[:first]), math.prod(shape[first:end]), math.prod(shape[end:])


class Builder:
    op: Op  # in hand

    def __init__(self) -> None:
        self.is_approximate = False  # the op in hand does not round as its layers would
        self._names, self._spent = set[str](), Counter[str]()
        self._views: dict[tuple[int, Shape], tuple[Any, Any]] = {}

    def refuse(self, cause: str) -> WeightPoolError:
        return self.op.refusal(cause)

    def spend(self, what: str, count: int) -> None:
        self._spent[what] += count
        if self._spent[what] > _LIMITS[what]:
            raise self.op.refusal(f"with it the model is past {_LIMITS[what]:,} {what}", _SMALLER)

    def require_size(self, shape: Sequence[int]) -> None:
        if min(shape, default=1) < 1 or math.prod(shape) > MAX_VALUES or len(shape) > 8:
            cause = f"a tensor of {tuple(shape)} is empty or past {MAX_VALUES:,} values"
            raise self.op.refusal(cause, _SMALLER)

    def name(self, wanted: str) -> str:
        self._names.add(name := plain_name(wanted, self._names))
        return name

    def call(
        self, kind: str, x: Any, *arguments: Any, weights: Sequence[np.ndarray] = (), **options: Any
    ) -> Any:
        """A new layer's output. The layer is named for its kind, and for the op's number."""
        self.spend("layers", 1)
        name = options.pop("name", None) or f"{kind.lower()}_{self.op.number}"
        layer = getattr(keras.layers, kind)(*arguments, **options, name=self.name(name))
        result = layer(x)
        self.require_size(result.shape[1:])
        self.spend("values", math.prod(result.shape[1:]))
        if weights:
            layer.set_weights(weights)
        return result

    def view(self, x: Live, shape: Sequence[int]) -> Any:
        """Its Keras tensor, with samples of that shape."""
        key = id(x.tensor), tuple(shape)
        if tuple(x.tensor.shape[1:]) == key[1]:
            return x.tensor
        if key not in self._views:  # the first of the pair keeps the id from being used again
            self._views[key] = x.tensor, self.call("Reshape", x.tensor, key[1])
        return self._views[key][1]

    def by_last_axis(self, x: Live) -> Any:
        depth = x.shape[-1] if x.shape else 1
        if x.size == depth:
            return self.view(x, (depth,))
        return x.tensor if x.tensor.shape[-1] == depth else self.view(x, image_shape(x.shape))

    def live(self, value: Any) -> Live:
        if not isinstance(value, Live):
            raise self.refuse("it takes a constant, or a batch, where a tensor is expected")
        return value

    def constant(self, value: Any) -> np.ndarray:
        if not isinstance(value, np.ndarray):
            raise self.refuse("its weights or settings are computed from the input")
        return value

    def whole_numbers(self, value: Any) -> Any:
        if self.constant(value).size > 512 or value.dtype.kind != "i":
            raise ValueError("its settings are no short list of whole numbers")
        return value.tolist()

    def axis(self, number: int, rank: int) -> int:
        return range(rank)[number]


_SMALLER = "give a smaller model, or get the file again"
