"""An emulated core with memory and a cycle meter, and no peripherals. See bare/ports.h."""

import contextlib
import tempfile
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from unicorn import UcError, arm_const, riscv_const

from wp_common import WeightPoolError
from wp_convert import write_library
from wp_convert.targets import Board, Target
from wp_runtime import toolchain
from wp_runtime.libraries import library_path
from wp_runtime.meter import FLASH, PAINT, RAM, Counts, attach_meter, engine_for
from wp_runtime.qemu import QEMU, Qemu

_PORTS, _RAM_BYTES, _STACK_BYTES = 0x50000000, 64 << 20, 64 << 10
_LAP, _OUTPUT, _STOP, _INPUT, _ARENA_BYTES = range(5)


class Job(NamedTuple):
    """One run of one model."""

    inputs: Sequence[np.ndarray]
    output_sizes: Sequence[int]


class Measurement(NamedTuple):
    laps: Counter[int]  # cycles by the layer's number; the lap after the last has all the rest
    outputs: list[np.ndarray]
    missed_bytes: Counter[str]  # of "code" and of "data", in all laps

    @property
    def cycles(self) -> int:
        return self.laps.total()


def require_emulator(board: Board) -> None:
    if not board.core.emulator:
        raise WeightPoolError(
            f"There is no emulator for the {board.core.name} core of {board.name}; give --port for "
            f"a real board, or --on {board.core.stand_in}, which runs the same C++."
        )
    # Before any firmware is built, or a compiler for it asked for.
    if board.core.is_in_qemu:
        toolchain.require_program(QEMU, QEMU)
    else:
        library_path("wp_meter")


def build_library(
    model: bytes,
    board: Board,
    activation_bits: int = 8,
    flags: Sequence[str] = ("-O2",),
    hop: int | None = None,
) -> bytes:
    """The flash image of the library that wp-convert writes for `board`, under a main of bare/."""
    with tempfile.TemporaryDirectory(prefix="wp-run-") as name:
        write_library(model, folder := Path(name), "wp_net", Target(board), hop=hop)
        main = "stream.c" if (folder / "examples/stream").exists() else "main.c"
        sources = [toolchain.BARE / main, *folder.glob("src/**/*.cpp"), *folder.glob("src/**/*.S")]
        flags = [*flags, f"-I{folder}/src", f"-DACTIVATION_BITS={activation_bits}"]
        objects = toolchain.compile_all(board.core, sorted(sources), folder, flags)
        return toolchain.link(board.core, objects, folder / "image.elf")


class _Unicorn:
    """With the methods of `Qemu`."""

    ram = RAM

    def __init__(self, image: bytes, board: Board, metered: bool) -> None:
        self._engine = engine = engine_for(board, image, -(-len(image) // 4096) * 4096, _RAM_BYTES)
        self._is_arm = board.core.emulator.startswith("ARM")
        self.read, self.write = engine.mem_read, engine.mem_write
        self.counts = attach_meter(engine, image, board) if metered else Counts

    def run(self, told: Callable[[int, int], bool]) -> int:
        engine, is_arm = self._engine, self._is_arm

        def written(_engine: Any, port: int, _size: int, value: int, _data: Any) -> None:
            if told(port // 4, value):
                engine.emu_stop()

        engine.mmio_map(_PORTS, 4096, None, None, written, None)
        stack = arm_const.UC_ARM_REG_SP if is_arm else riscv_const.UC_RISCV_REG_SP
        engine.reg_write(stack, RAM + _RAM_BYTES)
        with contextlib.suppress(UcError):
            engine.emu_start(FLASH | is_arm, 0)
        return engine.reg_read(arm_const.UC_ARM_REG_PC if is_arm else riscv_const.UC_RISCV_REG_PC)


class BareCore:
    """Runs `image` from its first byte, until it has done all the jobs or stops."""

    def __init__(self, image: bytes, board: Board, metered: bool = True) -> None:
        """Unless it is `metered`, Unicorn runs over twice as fast, and laps take no cycles."""
        self._core = core = board.core
        self._machine = machine = (
            Qemu(image, core, _RAM_BYTES) if core.is_in_qemu else _Unicorn(image, board, metered)
        )
        self._stack = machine.ram + _RAM_BYTES - _STACK_BYTES
        self.arena_bytes = 0
        machine.write(machine.ram, PAINT * (1 << 20))
        machine.write(self._stack, PAINT * _STACK_BYTES)

    @property
    def stack_bytes(self) -> int:
        """The most that it has held."""
        return len(self._machine.read(self._stack, _STACK_BYTES).lstrip(PAINT))

    def run(self, jobs: Iterable[Job]) -> list[Measurement]:
        results: list[Measurement] = []
        listener = self._listen(jobs, results)
        next(listener)
        place = self._machine.run(lambda port, value: port == _STOP or listener.send((port, value)))
        if not listener.send((_STOP, 0)):
            raise WeightPoolError(
                f"The emulated {self._core.name} stopped near {place:#x}, in run "
                f"{len(results) + 1}; give an image that was built for this core and model."
            )
        return results

    def _listen(
        self, jobs: Iterable[Job], results: list[Measurement]
    ) -> Generator[bool, tuple[int, int], None]:
        """Is sent each port and value, and answers whether all jobs are done."""
        started = Counts()
        for job in jobs:
            result = Measurement(Counter(), [], Counter())
            inputs = iter(job.inputs)
            while len(result.outputs) < len(job.output_sizes):
                port, value = yield False
                now = self._machine.counts()
                if port == _INPUT:
                    self._machine.write(value, next(inputs).tobytes())
                elif port == _OUTPUT:
                    size = job.output_sizes[len(result.outputs)]
                    result.outputs.append(np.frombuffer(self._machine.read(value, size), "i1"))
                elif port == _ARENA_BYTES:
                    self.arena_bytes = value
                elif port == _LAP and value:
                    cycles, code, data = np.subtract(now, started).tolist()
                    result.laps[value - 1] += cycles
                    result.missed_bytes.update(code=code, data=data)
                started = now
            results.append(result)
        while True:
            yield True
