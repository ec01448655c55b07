"""An emulated core with memory and a cycle meter, and no peripherals. See bare/ports.h."""

import contextlib
import tempfile
from collections.abc import Generator, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import unicorn
from unicorn import arm_const, riscv_const

from wp_common import WeightPoolError
from wp_convert import write_library
from wp_runtime import toolchain
from wp_runtime.libraries import library_path
from wp_runtime.meter import FLASH, Meter
from wp_targets import Board, Core

RAM = 0x20000000
_PORTS, _RAM_BYTES, _STACK_BYTES, _PAINT = 0x50000000, 64 << 20, 64 << 10, b"\xa5"
_LAP, _OUTPUT, _STOP, _INPUT, _ARENA_BYTES = range(0, 20, 4)


class Job(NamedTuple):
    """One run of one model."""

    inputs: Sequence[np.ndarray]
    output_sizes: Sequence[int]


@dataclass
class Measurement:
    laps: dict[int, int] = field(default_factory=dict)  # cycles by the operator's number
    outputs: list[np.ndarray] = field(default_factory=list)

    @property
    def cycles(self) -> int:
        return sum(self.laps.values())


def engine_for(core: Core, image: bytes, flash_bytes: int, ram_bytes: int) -> unicorn.Uc:
    if core.emulator.startswith("RISCV"):
        engine = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
    else:  # with UC_MODE_MCLASS it would ignore the model, and let unaligned accesses pass
        engine = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
    engine.ctl_set_cpu_model((vars(arm_const) | vars(riscv_const))[f"UC_CPU_{core.emulator}"])
    engine.mem_map(FLASH, flash_bytes, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
    engine.mem_write(FLASH, image)
    engine.mem_map(RAM, ram_bytes, unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE)
    return engine


def require_emulator(board: Board) -> None:
    if not board.core.emulator:
        raise WeightPoolError(
            f"There is no emulator for the {board.core.name} core of {board.name}; give --port for "
            f"a real board, or --on {board.core.stand_in}, which runs the same C++."
        )
    library_path("wp_meter")  # before any firmware is built, or a compiler for it asked for


def build_library(
    model: bytes, board: Board, activation_bits: int = 8, flags: Sequence[str] = ("-O2",)
) -> bytes:
    """The flash image of the library that wp-convert writes for `board`, under bare/main.c."""
    with tempfile.TemporaryDirectory(prefix="wp-run-") as name:
        write_library(model, folder := Path(name), "wp_net", board.name)
        sources = [toolchain.BARE / "main.c", *folder.glob("src/**/*.cpp")]
        sources += folder.glob("src/**/*.S")
        flags = [*flags, f"-I{folder}/src", f"-DACTIVATION_BITS={activation_bits}"]
        objects = toolchain.compile_all(board.core, sorted(sources), folder, flags)
        return toolchain.link(board.core, objects, folder / "image.elf")


class BareCore:
    """Runs `image` from its first byte, until it has done all the jobs or stops."""

    def __init__(self, image: bytes, board: Board, metered: bool = True) -> None:
        """Unless it is `metered`, it runs over twice as fast, and every lap takes no cycles."""
        self._engine = engine_for(board.core, image, -(-len(image) // 4096) * 4096, _RAM_BYTES)
        self._meter, self._board = Meter(self._engine, image, board) if metered else None, board
        self._engine.mem_write(RAM, _PAINT * (1 << 20))  # real RAM does not start as zeros
        self._engine.mem_write(RAM + _RAM_BYTES - _STACK_BYTES, _PAINT * _STACK_BYTES)
        self.arena_bytes = 0

    @property
    def stack_bytes(self) -> int:
        """The most that it has held."""
        stack = self._engine.mem_read(RAM + _RAM_BYTES - _STACK_BYTES, _STACK_BYTES)
        return len(stack.lstrip(_PAINT))

    def run(self, jobs: Iterable[Job]) -> list[Measurement]:
        engine, results, core = self._engine, list[Measurement](), self._board.core
        listener = self._listen(jobs, results)
        next(listener)

        def told(_engine: Any, port: int, _size: int, value: int, _data: Any) -> None:
            if port == _STOP or listener.send((port, value)):
                engine.emu_stop()

        engine.mmio_map(_PORTS, 4096, None, None, told, None)
        is_arm = core.emulator.startswith("ARM")
        stack = arm_const.UC_ARM_REG_SP if is_arm else riscv_const.UC_RISCV_REG_SP
        engine.reg_write(stack, RAM + _RAM_BYTES)
        with contextlib.suppress(unicorn.UcError):
            engine.emu_start(FLASH | is_arm, 0)
        if not listener.send((_STOP, 0)):
            at = engine.reg_read(arm_const.UC_ARM_REG_PC if is_arm else riscv_const.UC_RISCV_REG_PC)
            raise WeightPoolError(
                f"The emulated {core.name} stopped near {at:#x}, in run {len(results) + 1}; give "
                "an image that was built for this core and this model."
            )
        return results

    def _listen(
        self, jobs: Iterable[Job], results: list[Measurement]
    ) -> Generator[bool, tuple[int, int], None]:
        """Is sent each port and value, and answers whether all jobs are done."""
        for job in jobs:
            result, inputs, started = Measurement(), iter(job.inputs), 0
            while len(result.outputs) < len(job.output_sizes):
                port, value = yield False
                now = self._meter.cycles if self._meter else 0
                if port == _INPUT:
                    self._engine.mem_write(value, next(inputs).tobytes())
                elif port == _OUTPUT:
                    size = job.output_sizes[len(result.outputs)]
                    result.outputs.append(np.frombuffer(self._engine.mem_read(value, size), "i1"))
                elif port == _ARENA_BYTES:
                    self.arena_bytes = value
                elif port == _LAP and value:
                    result.laps[value - 1] = now - started
                started = now
            results.append(result)
        while True:
            yield True
