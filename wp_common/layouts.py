"""The device holds channels last. A model that was given with them first keeps its own data."""

from collections.abc import Collection, Sequence
from typing import Any, NamedTuple

import numpy as np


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


def described_order(shape: Sequence[int]) -> str:
    """For a tensor of that shape on the device, whose channels came first in the given model."""
    axes = ("row", "column", "channel") if len(shape) == 3 else ("step", "channel")
    device, given = (
        "".join(f"[{size} {axis}{'s' * (size > 1)}]" for size, axis in pairs)
        for last in [list(zip(shape, axes, strict=False))]
        for pairs in (last, shape_with_channels_first(last))
    )
    is_same = max(shape[:-1], default=1) == 1 or shape[-1] == 1
    return f"{device}, {'the same order as' if is_same else 'and not'} the given model's {given}"
