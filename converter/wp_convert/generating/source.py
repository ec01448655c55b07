"""Writes a program as C++: constants, and a function with a call for each step."""

from typing import Any

import numpy as np

from wp_convert.generating.cpp import array_definition, string_literal
from wp_convert.planning.calls import SCRATCH, At, Call, Struct, Structs
from wp_convert.planning.program import SWITCHED, Program, array_alignment

# Through a pointer, so that the linker drops that code unless the bits are ever limited.
_SWITCHED = "(limited_conv ? limited_conv : wp::conv_tiled_direct)"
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
"""
_RUN = """\
void run(int8_t* arena, int bit_limit, decltype(&wp::run_conv) limited_conv,
         void (*observer)(void*, int), void* context) {
  const Steps steps = {arena, bit_limit, limited_conv};
  (void)steps, (void)observer, (void)context;
"""


def cpp_of(program: Program, array_attribute: str = "") -> str:
    """For a namespace of its own. It needs wp/conv.h and wp/int8.h."""
    writer, steps, body = _Writer(program, array_attribute), [], []
    pairs = zip(program.calls.items(), program.results, strict=True)
    for number, ((step, calls), result) in enumerate(pairs):
        writer.scratch = program.offsets[step]
        function = f"step{number}()"
        steps.append(f"\n  WP_STEP void {function} const {{  // {string_literal(step.op.name)}\n")
        steps += [*(f"    {writer.value(call)};\n" for call in calls), "  }\n"]
        body.append(f"  steps.{function};\n")
        body.append(f"  if (observer) observer(context, {result.layer});\n")
    ends = program.graph.inputs, program.graph.outputs
    inputs, outputs = (writer.value([program.offsets[t] for t in end]) for end in ends)
    kernel = "wp::conv_tiled_bytes" if program.switches else "nullptr"
    return (
        f"constexpr uint32_t kInputOffsets[] = {inputs};\n"
        f"constexpr uint32_t kOutputOffsets[] = {outputs};\n"
        f"constexpr decltype(&wp::run_conv) kFewBitsKernel = {kernel};\n\n"
        f"{''.join(writer.definitions)}\n{_STEPS}{''.join(steps)}}};\n\n{_RUN}{''.join(body)}}}\n"
    )


class _Writer:
    scratch: int  # where that of the step in hand lies

    def __init__(self, program: Program, array_attribute: str) -> None:
        self._attribute = array_attribute
        self._offsets, self.definitions = program.offsets, list[str]()
        self._arrays: dict[tuple[str, bytes], str] = {}

    def value(self, value: Any) -> str:
        if value is SCRATCH:
            return f"arena + {self.scratch}"
        if isinstance(value, Call):
            function = _SWITCHED if value.function == SWITCHED else f"wp::{value.function}"
            return f"{function}({', '.join(map(self.value, value.arguments))})"
        if isinstance(value, At):
            if value.tensor.data is not None:
                return f"{self.value(value.tensor.data)} + {value.offset}"
            return f"arena + {self._offsets[value.tensor] + value.offset}"
        if isinstance(value, Struct):
            fields = self.value(tuple(value.fields))
            name = f"k{value.kind}{len(self.definitions)}"
            self.definitions.append(f"const wp::{value.kind} {name} = {fields};\n")
            return name
        if isinstance(value, Structs):
            rows = ",\n    ".join(map(self.value, value.rows))
            name = f"k{value.kind}s{len(self.definitions)}"
            self.definitions.append(f"const wp::{value.kind} {name}[] = {{\n    {rows}}};\n")
            return name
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
