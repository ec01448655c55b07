"""The device holds channels last. A model that was given with them first keeps its own data."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from wp_common.errors import WeightPoolError


class ChannelsFirst(NamedTuple):
    """The inputs and the outputs, by number, whose channels were moved from first to last."""

    inputs: tuple[int, ...] = ()
    outputs: tuple[int, ...] = ()

    def __bool__(self) -> bool:
        return any(self)

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "ChannelsFirst":
        found = cls(*(tuple(stored.get(side, ())) for side in cls._fields))
        if not all(type(number) is int and number >= 0 for side in found for number in side):
            raise ValueError("the channels-first tensors are not numbered")
        return found


def shape_with_channels_last(shape: Sequence[Any]) -> tuple[Any, ...]:
    """Of a sample."""
    return *shape[1:], shape[0]


def shape_with_channels_first(shape: Sequence[Any]) -> tuple[Any, ...]:
    return shape[-1], *shape[:-1]


def with_channels_last(arrays: Sequence[np.ndarray], numbers: Collection[int]) -> list[np.ndarray]:
    """Each array has samples along its first axis. Only those with these `numbers` change."""
    return [np.moveaxis(x, 1, -1) if n in numbers else x for n, x in enumerate(arrays)]


def with_channels_first(arrays: Sequence[np.ndarray], numbers: Collection[int]) -> list[np.ndarray]:
    return [np.moveaxis(x, -1, 1) if n in numbers else x for n, x in enumerate(arrays)]


def squeezed(shape: Sequence[int]) -> list[int]:
    return [size for size in shape if size != 1]


def wrong_shape(x: np.ndarray, name: str, shape: Sequence[int]) -> WeightPoolError:
    return WeightPoolError(
        f"The data has the shape {x.shape}, but input '{name}' takes samples of {shape}; reshape "
        "or resize it."
    )


def samples_with_channels_last(x: np.ndarray, name: str, shape: Sequence[int]) -> np.ndarray:
    """Of samples, or of one recording. `shape` is the device's. The model's own is tried first."""
    given = shape_with_channels_first(shape)
    own, theirs, ours = map(squeezed, (x.shape, given, shape))
    readings = own, own[x.shape[:1] != (1,) :]
    if theirs in readings:
        return np.moveaxis(x.reshape(-1, *given), 1, -1)
    frame = squeezed(shape[1:])
    if ours in readings or own[1:] == frame:
        return x
    if len(own) == len(theirs) and [*own[2:], own[0]] == frame:  # a recording, channels first
        return np.moveaxis(x.reshape(own), 0, -1)
    raise wrong_shape(x, name, given)


def described_order(shape: Sequence[int]) -> str:
    """For a tensor of that shape on the device, whose channels came first in the given model."""
    axes = ("row", "column", "channel") if len(shape) == 3 else ("step", "channel")
    parts = [f"[{n} {axis}{'s' if n > 1 else ''}]" for n, axis in zip(shape, axes, strict=True)]
    if shape[-1] == 1 or max(shape[:-1]) == 1:
        return f"as {''.join(parts)}, which is the given model's order too"
    given = "".join(shape_with_channels_first(parts))
    return f"with the channels last, as {''.join(parts)}. The given model has {given}"
