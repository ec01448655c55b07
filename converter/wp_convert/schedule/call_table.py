"""The calls of a chain's turns as a loop: a case for each step, and a table of what varies."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from wp_convert.lower.calls import (
    STRUCT_BYTES,
    Address,
    At,
    Call,
    InArena,
    InState,
    Struct,
    Structs,
)


class Column(NamedTuple):
    """A number from the turn's row of the table."""

    place: int


class Picked(NamedTuple):
    """One of some constants."""

    structs: Structs
    column: Column


class Loop(NamedTuple):
    cases: list[list[Call]]
    widths: list[int]  # of each case's rows, which start with its number
    table: np.ndarray


def loop_of(turns: Sequence[tuple[int, list[Call]]]) -> Loop:
    """Each turn has the number of its step, and its calls."""
    keys = [(step, tuple(map(_form, calls))) for step, calls in turns]
    cases: list[list[Call]] = []
    rows = {}
    for key in dict.fromkeys(keys):
        own = [calls for each, (_, calls) in zip(keys, turns, strict=True) if each == key]
        columns = [(len(cases),) * len(own)]
        cases.append([_merged(alike, columns) for alike in zip(*own, strict=True)])
        rows[key] = [*zip(*columns, strict=True)]
    widths = [len(own[0]) for own in rows.values()]
    waiting = {key: iter(own) for key, own in rows.items()}
    table = np.concatenate([next(waiting[key]) for key in keys])
    return Loop(cases, widths, table.astype(np.uint16 if table.max() < 1 << 16 else np.uint32))


def _form(value: Any) -> Hashable:
    """What turns must have in common to be one case."""
    if isinstance(value, Call):
        return value.function, *map(_form, value.arguments)
    if isinstance(value, Struct):
        return value.kind
    if isinstance(value, InState):
        return value
    return type(value).__name__ if isinstance(value, InArena | Address | int) else frozen(value)


def frozen(value: Any) -> Hashable:
    """Equal for equal constants."""
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if isinstance(value, At):
        return frozen(value.tensor.data), value.offset
    return tuple(map(frozen, value)) if isinstance(value, tuple | list) else value


def _merged(values: Sequence[Any], columns: list[tuple[int, ...]]) -> Any:
    def column(numbers: Sequence[int]) -> Column:
        if tuple(numbers) not in columns:
            columns.append(tuple(numbers))
        return Column(columns.index(tuple(numbers)))

    first = values[0]
    if isinstance(first, Call):
        arguments = zip(*(value.arguments for value in values), strict=True)
        return Call(first.function, tuple(_merged(alike, columns) for alike in arguments))
    if isinstance(first, InArena | Address):
        return type(first)(_merged([value[0] for value in values], columns))
    if isinstance(first, int):
        return first if len(set(values)) == 1 else column(values)
    if not isinstance(first, Struct):
        return first
    keys = [*map(frozen, values)]
    distinct = dict(zip(keys, values, strict=True))
    if len(distinct) == 1:
        return first
    rows = [tuple(value.fields) for value in distinct.values()]
    structs = Structs(first.kind, rows, STRUCT_BYTES[first.kind])
    return Picked(structs, column([*map([*distinct].index, keys)]))
