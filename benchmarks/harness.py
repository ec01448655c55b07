"""Runs generated models on a bare Cortex-M3 with ample memory, under the product's cycle meter.

Unlike the firmware it has room for baselines that fit no board, and runs many models in one image.
"""

import hashlib
import subprocess
import tempfile
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import unicorn
from unicorn import arm_const

from wp_convert.format.graph import Graph, Operator, Tensor
from wp_convert.format.options import PooledConv
from wp_convert.format.pooled_graph import decode_convs
from wp_convert.generating.cpp import array_definition
from wp_convert.generating.source import Source
from wp_convert.plan import make_plan
from wp_convert.planning.calls import Step
from wp_convert.planning.memory import aligned
from wp_runtime.emulator import RAM, cortex_m3
from wp_runtime.firmware import require_compiler
from wp_runtime.meter import FLASH, Meter
from wp_targets import F207, Board, Target

ROOT = Path(__file__).parents[1]
CORE = ROOT / "tflm_ops" / "src"
_CPU = ("-mthumb", "-mcpu=cortex-m3", "-ffunction-sections", "-fdata-sections")
_CXX = ("-std=gnu++17", "-fno-exceptions", "-fno-rtti")
_PORTS, _RAM_BYTES = 0x50000000, 64 << 20


class Program(NamedTuple):
    source: str  # defines model::input, model::invoke and model::output
    inputs: list[np.ndarray]
    output_sizes: list[int]


@dataclass
class Measurement:
    laps: dict[int, int] = field(default_factory=dict)  # cycles by the operator's number
    outputs: list[np.ndarray] = field(default_factory=list)

    @property
    def cycles(self) -> int:
        return sum(self.laps.values())


def standalone(
    graph: Graph, inputs: list[np.ndarray], convs: Mapping[Operator, PooledConv] | None = None
) -> Program:
    """The standalone runtime's code for `graph`, with each WP_CONV on the schedule that it has."""
    plan = make_plan(graph, convs or decode_convs(graph), Target(F207), max_scratch=1 << 30)
    return Program(plan.source, inputs, [tensor.size for tensor in graph.outputs])


def one_step(step: Step, inputs: list[np.ndarray]) -> Program:
    """The same for one way to run an op with one input. Its scratch ends the arena."""
    x, y = step.op.inputs[0], step.op.output
    scratch = aligned(aligned(x.size, 8) + y.size, 8)
    offsets: dict[Tensor | Step, int] = {x: 0, y: aligned(x.size, 8), step: scratch}
    source = Source(Graph([x], [step.op], [y]), [step], {}, offsets, scratch + step.scratch_bytes)
    return Program(source.text, inputs, [y.size])


def library(folder: Path, sources: Sequence[Path], flags: Sequence[str]) -> Path:
    """Compile `sources`, unless that was done since anything in `folder` last changed."""
    require_compiler()
    files = sorted(path for path in folder.rglob("*.*") if path.is_file())
    key = hashlib.sha256(b"".join([*(p.read_bytes() for p in files), *map(str.encode, flags)]))
    archive = ROOT / "build" / f"{key.hexdigest()[:16]}.a"
    if archive.exists():
        return archive
    archive.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=archive.parent) as work:

        def compiled(number: int) -> str:
            source, target = sources[number], f"{work}/{number}.o"
            language = _CXX if source.suffix == ".cc" else ()
            _call("arm-none-eabi-gcc", *_CPU, *language, *flags, "-c", source, "-o", target)
            return target

        with ThreadPoolExecutor(2) as workers:
            _call(
                "arm-none-eabi-ar", "rcs", f"{work}/a", *workers.map(compiled, range(len(sources)))
            )
        Path(work, "a").replace(archive)
    return archive


@cache
def core_library(*flags: str) -> Path:
    return library(CORE, [*CORE.rglob("*.cc"), *CORE.rglob("*.S")], ["-O2", f"-I{CORE}", *flags])


def link(programs: Sequence[Program], elf: Path, extra: Sequence[Any] = ()) -> bytes:
    """Write one ELF file that runs each program in turn, and return its flash image."""
    parts = ['#include "model/model.h"\n#include "model/profile.h"\n']
    for number, program in enumerate(programs):
        parts.append(f"#define model model{number}\n{program.source}namespace model {{\n")
        parts += [array_definition(f"kInput{i}", x) for i, x in enumerate(program.inputs)]
        parts.append("__attribute__((noinline)) void run() {\n")
        parts += [
            f"memcpy(input({i}), kInput{i}, {x.size});\n" for i, x in enumerate(program.inputs)
        ]
        parts.append("invoke();\n")
        parts += [f"show_output(output({i}));\n" for i in range(len(program.output_sizes))]
        parts.append("}\n}\n#undef model\n")
    calls = "".join(f"model{number}::run();\n" for number in range(len(programs)))
    parts.append(f'extern "C" [[gnu::section(".init")]] void start() {{\n{calls}asm("bkpt");\n}}\n')
    source, script, image = (elf.with_suffix(suffix) for suffix in (".cc", ".ld", ".bin"))
    source.write_text("".join(parts))
    script.write_text(
        "ENTRY(start) SECTIONS "
        f"{{ .text {FLASH} : {{ *(.init) *(.text*) }} .rodata : {{ *(.rodata*) }}"
        f" .bss {RAM} (NOLOAD) : {{ *(.bss* COMMON) }} /DISCARD/ : {{ *(.ARM.exidx*) }} }}"
    )
    _call(
        *("arm-none-eabi-g++", *_CPU, *_CXX, "-O2", f"-I{CORE}", f"-I{ROOT}/benchmarks/include"),
        *(
            "-nostartfiles",
            "-Wl,--gc-sections",
            "-T",
            script,
            source,
            *extra,
            core_library(),
            "-o",
            elf,
        ),
    )
    _call("arm-none-eabi-objcopy", "-O", "binary", elf, image)
    return image.read_bytes()


def measure(
    programs: Sequence[Program], boards: Sequence[Board] = (F207,), extra: Sequence[Any] = ()
) -> dict[Board, list[Measurement]]:
    """`extra` goes to the compiler: include paths, and libraries that come before the core."""
    with tempfile.TemporaryDirectory() as folder:
        image = link(programs, Path(folder) / "image.elf", extra)
    return {board: emulate(image, programs, board) for board in boards}


def emulate(image: bytes, programs: Sequence[Program], board: Board) -> list[Measurement]:
    engine = cortex_m3(image, -(-len(image) // 4096) * 4096, _RAM_BYTES)
    meter, results, started = Meter(engine, image, board), [Measurement()], 0

    def told(_engine: Any, port: int, _size: int, value: int, _data: Any) -> None:
        nonlocal started
        result, sizes = results[-1], programs[len(results) - 1].output_sizes
        if port:
            size = sizes[len(result.outputs)]
            result.outputs.append(np.frombuffer(engine.mem_read(value, size), np.int8))
            if len(result.outputs) == len(sizes):
                results.append(Measurement())
        elif value:
            result.laps[value - 1] = meter.cycles - started
        started = meter.cycles

    engine.mmio_map(_PORTS, 4096, None, None, told, None)
    engine.hook_add(unicorn.UC_HOOK_INTR, lambda *_: engine.emu_stop())
    engine.reg_write(arm_const.UC_ARM_REG_SP, RAM + _RAM_BYTES)
    engine.emu_start(FLASH | 1, 0)
    if len(results) != len(programs) + 1:
        raise RuntimeError(f"program {len(results) - 1} faulted")
    return results[:-1]


def _call(*command: Any) -> None:
    subprocess.run(list(map(str, command)), check=True)
