"""Runs generated models on bare cores with ample memory, under the product's cycle meter.

Unlike the firmware it has room for baselines that fit no board, and runs many models in one image.
"""

import csv
import hashlib
import tempfile
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from wp_convert.emit.source import cpp_of
from wp_convert.lower.calls import Step
from wp_convert.lower.tables import VARIANTS
from wp_convert.schedule.kernel_choices import AS_GIVEN, KernelChoice
from wp_convert.schedule.layout import Layout
from wp_convert.schedule.program import Program
from wp_convert.targets import BOARDS, F207, Board, Core
from wp_graph.graph import Graph, Operator
from wp_graph.wp_conv.conv import PooledConv
from wp_graph.wp_conv.graphs import decode_convs
from wp_runtime import toolchain
from wp_runtime.bare_core import BareCore, Job
from wp_runtime.bare_core import Measurement as Measurement

ROOT = Path(__file__).parents[1]
CORE = ROOT / "tflm_ops" / "src"
INCLUDES = (
    '#include <string.h>\n#include "wp/audio.h"\n#include "wp/inputs.h"\n'
    '#include "wp/conv.h"\n#include "wp/int8.h"\n#include "wp/loops.h"\n'
)
M4 = BOARDS["cortex-m4"]  # which has every way to run a depthwise layer
STRICT = ("-Wall", "-Wextra", "-Werror")
# After an arena, where a kernel with too little scratch would write. Such writes may have gaps.
_GUARD_BYTES = 512
# Gives each variant its own name again, so that the linker can bind it to any core's code.
_UNBOUND_LOOPS = "".join(
    f"using Type_{name} = decltype(wp::{name});\n#undef {name}\n"
    f'namespace wp {{ extern "C" Type_{name} {name}; }}\n'
    for name in VARIANTS
    if name.startswith("wp_")
)


class Listing(NamedTuple):
    source: str  # for a namespace of its own: input, invoke, output and guard
    inputs: list[np.ndarray]
    output_sizes: list[int]


def with_arena(code: Program) -> str:
    """Its invoke takes the observer."""
    end = f"arena + {code.arena_bytes}"
    return (
        f"{cpp_of(code)}alignas(8) int8_t arena[{code.arena_bytes} + GUARD_BYTES];\n"
        "int8_t* input(int i) { return arena + kInputOffsets[i]; }\n"
        "int8_t* output(int i) { return arena + kOutputOffsets[i]; }\n"
        "void invoke(void (*observer)(void*, int)) { run(arena, 8, nullptr, observer, nullptr); }\n"
        f"int8_t* const guard = {end};\n"
    )


def standalone(
    graph: Graph,
    inputs: list[np.ndarray],
    convs: Mapping[Operator, PooledConv] | None = None,
    board: Board = F207,
) -> Listing:
    """The standalone runtime's code for `graph`, with each WP_CONV on the schedule that it has."""
    layout = Layout(graph, convs or decode_convs(graph), board, 1 << 30, kernel=AS_GIVEN)
    program = Program(graph, layout, fast_limit=True)
    return Listing(with_arena(program), inputs, [tensor.size for tensor in graph.outputs])


def one_step(step: Step, inputs: list[np.ndarray]) -> Listing:
    """The same for one way to run an int8 op."""
    graph = Graph([step.op.source], [step.op], [step.output])
    layout = Layout(graph, {}, M4, 1 << 30)
    [stage] = layout.stages
    layout.stages = [stage._replace(choices=[KernelChoice(step.scratch_bytes, 0, step.kernel)])]
    layout.arena_bytes = layout.stages[0].ram_bytes
    return Listing(with_arena(Program(graph, layout)), inputs, [step.output.size])


def library(core: Core, folder: Path, sources: Sequence[Path], flags: Sequence[str]) -> Path:
    """Compile `sources`, unless that was done since anything in `folder` last changed."""
    files = sorted(path for path in folder.rglob("*.*") if path.is_file())
    settings = map(str.encode, [*core.flags, *flags])
    key = hashlib.sha256(b"".join([*(path.read_bytes() for path in files), *settings]))
    archive = ROOT / "build" / f"{key.hexdigest()[:16]}.a"
    if not archive.exists():
        archive.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=archive.parent) as work:
            objects = toolchain.compile_all(core, sources, Path(work), flags)
            toolchain.call(core, "ar", "rcs", f"{work}/a", *objects)
            Path(work, "a").replace(archive)
    return archive


def write_table(table: str, columns: Mapping[str, Mapping[str, float]]) -> None:
    """For wp_convert.lower.tables.column. A variant of a loop has a few rows of its own."""
    with (ROOT / f"converter/wp_convert/targets/{table}.csv").open("w") as file:
        writer, names = csv.writer(file, lineterminator="\n"), sorted(columns)
        writer.writerow([table, *names])
        for key in sorted({key for each in columns.values() for key in each}):
            writer.writerow([key, *(columns[name].get(key, "") for name in names)])


def kernel_sources() -> list[Path]:
    return sorted([*CORE.rglob("*.cc"), *CORE.rglob("*.S")])


@cache
def core_library(core: Core = F207.core, *flags: str) -> Path:
    return library(core, CORE, kernel_sources(), ["-O2", *STRICT, f"-I{CORE}", *flags])


@cache
def loop_symbols(core: Core) -> dict[str, str]:
    """The names that a core's assembly has for the inner loops."""
    with tempfile.NamedTemporaryFile("w", suffix=".cc") as source:
        names = [name for name in VARIANTS if name.startswith("wp_")]
        print('#include "wp/loops.h"', *names, sep="\n", file=source, flush=True)
        text = toolchain.call(core, "gcc", *core.flags, f"-I{CORE}", "-E", "-P", source.name)
    return dict(zip(names, text.split()[-len(names) :], strict=True))


def _compiled(
    programs: Sequence[Listing], folder: Path, core: Core, flags: Sequence[str], preface: str = ""
) -> Path:
    """One object that runs each program in turn."""
    parts = [INCLUDES, '#include "ports.h"\n', preface]
    for number, program in enumerate(programs):
        parts.append(f"namespace model{number} {{\n{program.source}}}\n")
    parts.append(
        "__attribute__((noinline)) void play(int8_t* (*input)(int), int inputs,\n"
        "    void (*invoke)(void (*)(void*, int)), int8_t* (*output)(int), int outputs,\n"
        "    volatile int8_t* guard) {\n"
        "  for (int i = 0; i < GUARD_BYTES; ++i) guard[i] = 0x5A;\n"
        "  for (int i = 0; i < inputs; ++i) tell(kInput, (uintptr_t)input(i));\n"
        "  tell(kLap, 0);\n  invoke(tell_lap);\n"
        "  for (int i = 0; i < GUARD_BYTES; ++i) if (guard[i] != 0x5A) __builtin_trap();\n"
        "  for (int i = 0; i < outputs; ++i) tell(kOutput, (uintptr_t)output(i));\n}\n"
        'extern "C" __attribute__((section(".init"))) void start() {\n'
    )
    for number, (_, inputs, outputs) in enumerate(programs):
        arguments = f"input, {len(inputs)}, invoke, output, {len(outputs)}, guard"
        parts.append(f"{{ using namespace model{number}; play({arguments}); }}\n")
    (source := folder / "image.cc").write_text("".join(parts) + "for (;;) tell(kStop, 0);\n}\n")
    flags = ["-O2", f"-I{CORE}", f"-I{toolchain.BARE}", f"-DGUARD_BYTES={_GUARD_BYTES}", *flags]
    return toolchain.compile_all(core, [source], folder, flags)[0]


def _linked(core: Core, program: Path, archives: Sequence[object] = ()) -> bytes:
    return toolchain.link(core, [program, *archives, core_library(core)], program.with_suffix(".e"))


def measure(
    programs: Sequence[Listing],
    boards: Sequence[Board] = (F207,),
    extra: Callable[[Core], Sequence[object]] = lambda _core: (),
) -> dict[Board, list[Measurement]]:
    """Boards with the same core share an image.

    `extra` gives a core's options for the compiler, and archives that come before the kernels' own.
    """
    images = {}
    with tempfile.TemporaryDirectory() as folder:
        for core in dict.fromkeys(board.core for board in boards):
            given = extra(core)
            program = _compiled(
                programs, Path(folder), core, [e for e in given if isinstance(e, str)]
            )
            images[core] = _linked(core, program, [e for e in given if not isinstance(e, str)])
    jobs = jobs_of(programs)
    return {board: BareCore(images[board.core], board).run(jobs) for board in boards}


def quick_images(
    programs: Sequence[Listing], cores: Sequence[Core], level: str
) -> dict[Core, bytes]:
    """Each compiler builds the programs only once, for the least of its cores.

    That one must come first. Each core still has its own kernels.
    """
    images: dict[Core, bytes] = {}
    objects: dict[tuple[str, bool], Path] = {}
    with tempfile.TemporaryDirectory() as scratch:
        for core in dict.fromkeys(cores):
            if (kind := (core.tools, core.is_in_qemu)) not in objects:
                (folder := Path(scratch, core.name)).mkdir()
                objects[kind] = _compiled(programs, folder, core, [level], _UNBOUND_LOOPS)
            wanted = toolchain.call(core, "nm", "--undefined-only", objects[kind]).split()
            own = {a: b for a, b in loop_symbols(core).items() if a in wanted and a != b}
            names = [f"-Wl,--defsym={a}={b}" for a, b in own.items()]
            images[core] = _linked(core, objects[kind], names)
    return images


def jobs_of(programs: Sequence[Listing]) -> list[Job]:
    return [Job(program.inputs, program.output_sizes) for program in programs]


def outputs_on(
    programs: Sequence[Listing], boards: Sequence[Board]
) -> dict[Board, list[list[np.ndarray]]]:
    """Quicker than `measure`, since nothing is metered."""
    images = quick_images(programs, [board.core for board in boards], "-O0")
    cores = {board: BareCore(images[board.core], board, metered=False) for board in boards}
    jobs = jobs_of(programs)
    return {board: [result.outputs for result in cores[board].run(jobs)] for board in boards}
