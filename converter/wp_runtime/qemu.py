"""A Cortex-M55 in QEMU, since Unicorn has none. bare/qemu.c is the other end of its pipes."""

import shutil
import struct
import subprocess
import tempfile
import weakref
from collections.abc import Callable
from functools import cache
from pathlib import Path

from wp_common import WeightPoolError
from wp_convert.targets import Core
from wp_runtime import toolchain

_PROGRAM = "qemu-system-arm"
_BOOT, _BOOT_RAM = 0x10000000, 0x30000000
_RESUME, _PUT, _GET = range(3)
_STOP = 2  # as in bare/ports.h
_MESSAGE = struct.Struct("<3I")
_SHIFT = 7  # an instruction takes 2^7 ns of QEMU's time
_TICKS_AN_INSTRUCTION = 32e6 * 2**_SHIFT / 1e9


def require_qemu() -> None:
    if not shutil.which(_PROGRAM):
        raise WeightPoolError(
            f"Emulating this core needs {_PROGRAM} 6.1 or later; on Debian or Ubuntu, run: sudo "
            f"apt install {_PROGRAM}"
        )


@cache
def _boot_image(core: Core, stack: int) -> bytes:
    flags = ["-O2", "-mgeneral-regs-only", f"-DSTACK={stack}", f"-DIMAGE={toolchain.QEMU_FLASH}"]
    with tempfile.TemporaryDirectory() as name:
        objects = toolchain.compile_all(core, [toolchain.BARE / "qemu.c"], Path(name), flags)
        return toolchain.link(core, objects, Path(name, "boot.elf"), (_BOOT, _BOOT_RAM))


class Qemu:
    """Its `cycles` are instructions."""

    ram = toolchain.QEMU_RAM

    def __init__(self, image: bytes, core: Core, ram_bytes: int) -> None:
        require_qemu()
        self.cycles, self.stopped_at, self._ticks = 0, 0, 0
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "boot").write_bytes(_boot_image(core, self.ram + ram_bytes))
            command = [_PROGRAM, "-machine", "mps3-an547", "-nodefaults", "-display", "none"]
            command += ["-semihosting", "-icount", f"shift={_SHIFT},sleep=off"]
            command += ["-device", f"loader,file=boot,addr={_BOOT},force-raw=on"]
            pipe = subprocess.PIPE
            self._child = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=pipe, cwd=folder
            )
            weakref.finalize(self, _end, self._child)
            self._next_port()
        self.write(toolchain.QEMU_FLASH, image)

    def write(self, address: int, content: bytes) -> None:
        self._send(_MESSAGE.pack(_PUT, address, len(content)) + content)

    def read(self, address: int, count: int) -> bytes:
        self._send(_MESSAGE.pack(_GET, address, count))
        return self._received(count)

    def run(self, told: Callable[[int, int], bool]) -> None:
        """Until `told`, given a port and its value, answers that it has had enough."""
        while True:
            self._send(_MESSAGE.pack(_RESUME, 0, 0))
            port, value = self._next_port()
            self.stopped_at = value if port == _STOP else 0
            if told(port, value):
                return

    def _next_port(self) -> tuple[int, int]:
        port, value, ticks = _MESSAGE.unpack(self._received(_MESSAGE.size))
        self.cycles += round((ticks - self._ticks) % 2**32 / _TICKS_AN_INSTRUCTION)
        self._ticks = ticks
        return port, value

    def _send(self, content: bytes) -> None:
        assert self._child.stdin
        try:
            self._child.stdin.write(content)
            self._child.stdin.flush()
        except OSError:
            raise self._ended() from None

    def _received(self, count: int) -> bytes:
        assert self._child.stdout
        if len(content := self._child.stdout.read(count)) < count:
            raise self._ended()
        return content

    def _ended(self) -> WeightPoolError:
        assert self._child.stderr
        said = self._child.stderr.read().decode(errors="replace").strip().partition("\n")[0]
        return WeightPoolError(
            f"{_PROGRAM} ended early ({said!r}); check that it is version 6.1 or later."
        )


def _end(child: subprocess.Popen[bytes]) -> None:
    child.kill()
    child.communicate()
