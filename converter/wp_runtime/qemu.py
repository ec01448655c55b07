"""A Cortex-M55 in QEMU, since Unicorn has none. bare/qemu.c is the other end of its pipes."""

import contextlib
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
from wp_runtime.meter import Counts

QEMU = "qemu-system-arm"
_BOOT, _BOOT_RAM = 0x10000000, 0x30000000
_RESUME, _PUT, _GET = range(3)
_MESSAGE = struct.Struct("<3I")
_SHIFT = 7  # an instruction takes 2^7 ns of QEMU's time
_TICKS_AN_INSTRUCTION = 32e6 * 2**_SHIFT / 1e9


@cache
def _boot_image(core: Core, stack: int) -> bytes:
    flags = ["-O2", "-mgeneral-regs-only", f"-DSTACK={stack}", f"-DIMAGE={toolchain.QEMU_FLASH}"]
    with tempfile.TemporaryDirectory() as name:
        objects = toolchain.compile_all(core, [toolchain.BARE / "qemu.c"], Path(name), flags)
        return toolchain.link(core, objects, Path(name, "boot.elf"), (_BOOT, _BOOT_RAM))


class Qemu:
    ram = toolchain.QEMU_RAM

    def __init__(self, image: bytes, core: Core, ram_bytes: int) -> None:
        self._instructions = self._ticks = 0
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "boot").write_bytes(_boot_image(core, self.ram + ram_bytes))
            command = [QEMU, "-machine", "mps3-an547", "-nodefaults", "-display", "none"]
            command += ["-semihosting", "-icount", f"shift={_SHIFT},sleep=off"]
            command += ["-device", f"loader,file=boot,addr={_BOOT},force-raw=on"]
            pipe = subprocess.PIPE
            self._child = subprocess.Popen(
                command, stdin=pipe, stdout=pipe, stderr=pipe, cwd=folder
            )
            weakref.finalize(self, _end, self._child)
            self._ask(b"", _MESSAGE.size)  # it has started
        self.write(toolchain.QEMU_FLASH, image)

    def counts(self) -> Counts:
        return Counts(self._instructions)

    def write(self, address: int, content: bytes) -> None:
        self._ask(_MESSAGE.pack(_PUT, address, len(content)) + content, 0)

    def read(self, address: int, count: int) -> bytes:
        return self._ask(_MESSAGE.pack(_GET, address, count), count)

    def run(self, told: Callable[[int, int], bool]) -> int:
        """Until `told`, given a port and its value, has had enough. Returns a fault's address."""
        while True:
            reply = self._ask(_MESSAGE.pack(_RESUME, 0, 0), _MESSAGE.size)
            port, value, ticks = _MESSAGE.unpack(reply)
            self._instructions += round((ticks - self._ticks) % 2**32 / _TICKS_AN_INSTRUCTION)
            self._ticks = ticks
            if told(port, value):
                return value

    def _ask(self, request: bytes, reply_bytes: int) -> bytes:
        child = self._child
        assert child.stdin and child.stdout and child.stderr
        with contextlib.suppress(OSError):
            child.stdin.write(request)
            child.stdin.flush()
            if len(reply := child.stdout.read(reply_bytes)) == reply_bytes:
                return reply
        said = child.stderr.read().decode(errors="replace").strip().partition("\n")[0]
        raise WeightPoolError(f"{QEMU} ended early ({said!r}); it must be version 6.1 or later.")


def _end(child: subprocess.Popen[bytes]) -> None:
    child.kill()
    child.communicate()
