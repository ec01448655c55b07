"""Writes a program as C++: constants, and a function with a call for each step."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np

from wp_convert.emit.cpp import array_definition, braces, render
from wp_convert.lower.calls import Address, At, Call, InArena, InState, Struct, Structs
from wp_convert.lower.tables import LOOPS
from wp_convert.schedule.call_table import Column, Picked
from wp_convert.schedule.program import COUNTER_BYTES, SWITCHED, Program, Routine, array_alignment

# Through a pointer, so that the linker drops that code unless the bits are ever limited.
_SWITCHED = "(limited_conv ? limited_conv : wp::conv_tiled_direct)"


class _Written(NamedTuple):
    """A routine, with its calls as C++."""

    routine: Routine
    calls: list[str]
    turns: str  # the name of its loop's table, if it has one
    cases: list[list[str]]  # of that loop


def cpp_of(program: Program, array_attribute: str = "") -> str:
    """For a namespace of its own. It needs wp/conv.h, wp/int8.h and wp/loops.h."""
    writer = _Writer(array_attribute)
    return render(
        "parts/program.jinja",
        program=program,
        steps=[writer.routine(routine) for routine in program.routines],
        definitions=writer.definitions,
        loops=_table(program.loops),
        limited_loops=_table(program.limited_loops),
        feed_offset=COUNTER_BYTES,
    )


def _table(used: Collection[str]) -> str:
    fields = ([f"wp::{name}" if name in used else "nullptr" for name in field] for field in LOOPS)
    return braces(braces(field) if len(field) > 1 else field[0] for field in fields)


class _Writer:
    """Writes arguments as expressions, and collects the constants that those name."""

    def __init__(self, array_attribute: str) -> None:
        self.definitions: list[str] = []
        self._attribute = array_attribute
        self._arrays: dict[tuple[str, bytes], str] = {}

    def routine(self, routine: Routine) -> _Written:
        calls = [self.value(call) for call in routine.calls]
        if not (loop := routine.loop):
            return _Written(routine, calls, "", [])
        turns = self.value(loop.table)
        return _Written(routine, calls, turns, [[*map(self.value, case)] for case in loop.cases])

    def value(self, value: Any) -> str:
        if isinstance(value, InArena):
            return f"arena + {self.value(value.offset)}"
        if isinstance(value, InState):
            return f"state + {value.offset}"
        if isinstance(value, Address):
            return f"&{self.value(value.value)}"
        if isinstance(value, Column):
            return f"turn[{value.place}]"
        if isinstance(value, Picked):
            return f"{self.value(value.structs)}[{self.value(value.column)}]"
        if isinstance(value, Call):
            function = _SWITCHED if value.function == SWITCHED else f"wp::{value.function}"
            return f"{function}({', '.join(map(self.value, value.arguments))})"
        if isinstance(value, At):
            return f"{self._array(value.tensor.values)} + {value.offset}"
        if isinstance(value, Struct):
            fields = self.value(tuple(value.fields))
            name = f"k{value.kind}{len(self.definitions)}"
            self.definitions.append(f"const wp::{value.kind} {name} = {fields};\n")
            return name
        if isinstance(value, Structs):
            rows = ",\n    ".join(map(self.value, value.rows))
            if (key := (value.kind, rows.encode())) not in self._arrays:
                self._arrays[key] = name = f"k{value.kind}s{len(self.definitions)}"
                self.definitions.append(f"const wp::{value.kind} {name}[] = {{\n    {rows}}};\n")
            return self._arrays[key]
        if isinstance(value, np.ndarray) and value.ndim:
            return self._array(value)
        if isinstance(value, tuple | list):
            return braces(map(self.value, value))
        return str(value)

    def _array(self, values: np.ndarray) -> str:
        key = (values.dtype.name, values.tobytes())
        if key not in self._arrays:
            self._arrays[key] = name = f"kData{len(self.definitions)}"
            alignment = array_alignment(values)
            self.definitions.append(array_definition(name, values, alignment, self._attribute))
        return self._arrays[key]
