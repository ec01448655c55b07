"""Writes a program as C++: constants, and a function with a call for each step."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from wp_convert.emit.cpp import array_definition, string_literal
from wp_convert.lower.calls import Address, At, Call, InArena, InState, Struct, Structs
from wp_convert.lower.loops import LOOPS
from wp_convert.schedule.program import COUNTER_BYTES, SWITCHED, Program, Routine, array_alignment
from wp_convert.schedule.turns import Column, Picked

# Through a pointer, so that the linker drops that code unless the bits are ever limited.
_SWITCHED = "(limited_conv ? limited_conv : wp::conv_tiled_direct)"
_FEED = f"(*reinterpret_cast<wp::Feed*>(state + {COUNTER_BYTES}))"
_STEPS = """\
// Each step is a function, or a build that does not optimize would give each its own stack at once.
#ifdef __OPTIMIZE__
#define WP_STEP __attribute__((always_inline))
#else
#define WP_STEP
#endif

struct Steps {
  int8_t* arena;
  int bit_limit;
  decltype(&wp::run_conv) limited_conv;
  const wp::Loops* loops;
  int8_t* state;
"""
_RUN = """\
void run(int8_t* arena, int bit_limit, decltype(&wp::run_conv) limited_conv,
         void (*observer)(void*, int), void* context, const wp::Loops* loops = &kLoops,
         int8_t* state = nullptr) {
  const Steps steps = {arena, bit_limit, limited_conv, loops, state};
  (void)steps, (void)observer, (void)context;
"""


def cpp_of(program: Program, array_attribute: str = "") -> str:
    """For a namespace of its own. It needs wp/conv.h, wp/int8.h and wp/loops.h."""
    writer, steps, body = _Writer(array_attribute), [], []
    for number, routine in enumerate(program.routines):
        is_fed = program.takes_lines and not number
        steps.append(writer.routine(f"step{number}", routine, is_fed))
        body.append(f"  steps.step{number}();\n")
        body += [f"  if ({_FEED}.is_waiting) return;\n"] * is_fed
        body += [f"  if (observer) observer(context, {each.layer});\n" for each in routine.results]
    kernel = "wp::conv_tiled_bytes" if program.switches else "nullptr"
    limited = (
        f"constexpr decltype(&wp::run_conv) kFewBitsKernel = {kernel};\n"
        f"constexpr wp::Loops kFewBitsLoops = {_table(LOOPS, program.limited_loops)};\n"
    )
    return (
        f"constexpr uint32_t kInputOffsets[] = {writer.value(program.input_offsets or [0])};\n"
        f"constexpr uint32_t kOutputOffsets[] = {writer.value(program.output_offsets)};\n"
        f"constexpr wp::Loops kLoops = {_table(LOOPS, program.loops)};\n"
        f"{limited * (not program.stream)}\n"
        f"{''.join(writer.definitions)}\n{_STEPS}{''.join(steps)}}};\n\n{_RUN}{''.join(body)}}}\n"
    )


def _table(names: Sequence[Any], used: Collection[str]) -> str:
    if not isinstance(names, str):
        return "{" + ", ".join(_table(each, used) for each in names) + "}"
    return "nullptr" if names not in used else names if names[:3] == "wp_" else f"wp::{names}"


class _Writer:
    def __init__(self, array_attribute: str) -> None:
        self._attribute, self.definitions = array_attribute, list[str]()
        self._arrays: dict[tuple[str, bytes], str] = {}

    def routine(self, name: str, routine: Routine, is_fed: bool) -> str:
        """A chain is a loop over its turns, each of which runs a band or moves a ring's rows.

        One that `is_fed` stops where it needs another frame, and goes on from there next time.
        """
        cases, lines = "", [f"{self.value(call)};" for call in routine.calls]
        if loop := routine.loop:
            table, turn = self.value(loop.table), f"const {loop.table.dtype.name}_t* turn"
            first = f"{table} + {_FEED}.turn" if is_fed else table
            lines += [f"for ({turn} = {first}; turn != {table} + {loop.table.size};) {{"]
            lines += [f"  {_FEED}.turn = turn - {table};"] * is_fed
            lines += ["  switch (*turn) {"]
            for number, (calls, width) in enumerate(zip(loop.cases, loop.widths, strict=True)):
                own = [f"{self.value(call)};" for call in calls]
                cases += _function(f"{name}_{number}({turn * (width > 1)})", own)
                call = f"{name}_{number}({'turn' * (width > 1)})"
                lines.append(f"    case {number}: {call}, turn += {width}; break;")
            lines += ["  }", *[f"  if ({_FEED}.is_waiting) return;"] * is_fed, "}"]
        return f"\n  // {string_literal(routine.name)}{cases}{_function(f'{name}()', lines)}"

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
            return f"{self.value(value.tensor.data)} + {value.offset}"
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
            return "{" + ", ".join(map(self.value, value)) + "}"
        return str(value)

    def _array(self, values: np.ndarray) -> str:
        key = (values.dtype.name, values.tobytes())
        if key not in self._arrays:
            self._arrays[key] = name = f"kData{len(self.definitions)}"
            alignment = array_alignment(values)
            self.definitions.append(array_definition(name, values, alignment, self._attribute))
        return self._arrays[key]


def _function(head: str, lines: Sequence[str]) -> str:
    body = "".join(f"    {line}\n" for line in lines)
    return f"\n  WP_STEP void {head} const {{\n{body}  }}\n"
