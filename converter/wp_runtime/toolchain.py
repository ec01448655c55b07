"""Compiles and links for a bare core, with the system's GCC."""

import os
import re
import shutil
import subprocess
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

from wp_common import WeightPoolError
from wp_convert.targets import Core

BARE = Path(__file__).with_name("bare")
QEMU_FLASH, QEMU_RAM = IN_QEMU = 0x60000000, 0x68000000  # its board has ample memory only there
_SECTIONS = ("-ffunction-sections", "-fdata-sections")
_CXX = ("-std=gnu++11", "-fno-exceptions", "-fno-rtti")


def require_program(program: str, packages: str) -> None:
    if not shutil.which(program):
        raise WeightPoolError(
            f"This needs {program}; on Debian or Ubuntu, run: sudo apt install {packages}"
        )


def first_error(said: str) -> str:
    """The line of a failed build's output that gives the reason."""
    reason = re.search(r"(?im)^.*(error|overflowed|undefined reference|cannot).*$", said)
    return reason[0].strip() if reason else said[-200:]


def call(core: Core, tool: str, *arguments: Any, cwd: Path | None = None) -> str:
    require_program(f"{core.tools}g++", core.packages)
    command = [core.tools + tool, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, errors="replace", cwd=cwd)
    if done.returncode:
        raise WeightPoolError(
            f"{command[0]} failed ({first_error(done.stderr)!r}); you need all of {core.packages}."
        )
    return done.stdout


def compile_all(
    core: Core, sources: Sequence[Path], folder: Path, flags: Sequence[str]
) -> list[Path]:
    """Returns the objects, which it writes into `folder`."""

    def compiled(number: int, source: Path) -> Path:
        target = folder / f"{number}-{source.name}.o"
        language = _CXX if source.suffix in (".cc", ".cpp") else ()
        options = *core.flags, *_SECTIONS, *language, *flags, "-c", source.absolute()
        call(core, "gcc", *options, "-o", target.name, cwd=folder)  # so a compiler cache can serve
        return target

    with ThreadPoolExecutor(os.cpu_count()) as workers:
        return list(workers.map(compiled, range(len(sources)), sources))


def link(core: Core, objects: Sequence[Any], elf: Path, places: Sequence[int] = IN_QEMU) -> bytes:
    """Returns the flash image. One of `objects` has `start`, in the section .init.

    `places` are the addresses of flash and of RAM, for a core in QEMU.
    """
    options = ["-nostartfiles", "-Wl,--gc-sections", "-T", BARE / "image.ld"]
    if core.is_in_qemu:
        options.append("-Wl,-Ttext={:#x},-Tbss={:#x}".format(*places))
    call(core, "gcc", *core.flags, *options, *objects, "-o", elf)
    call(core, "objcopy", "-O", "binary", elf, image := elf.with_suffix(".bin"))
    return image.read_bytes()
