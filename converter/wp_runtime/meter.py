"""A core with flash and RAM in Unicorn, under the cycle model of native/."""

import ctypes
import weakref
from collections.abc import Callable
from typing import NamedTuple

import unicorn
from msgspec.structs import astuple
from unicorn import arm_const, riscv_const
from unicorn.unicorn_py3.unicorn import uclib

from wp_convert.targets.descriptions import Board, Flash, Timing
from wp_runtime.libraries import library_path

FLASH, RAM = 0x08000000, 0x20000000
PAINT = b"\xa5"  # real RAM does not start as zeros


class Counts(NamedTuple):
    cycles: int = 0
    missed_code_bytes: int = 0  # read from the flash itself, and not from a cache
    missed_data_bytes: int = 0


def engine_for(board: Board, image: bytes, flash_bytes: int, ram_bytes: int) -> unicorn.Uc:
    model = board.core.emulator
    if model.startswith("RISCV"):
        engine = unicorn.Uc(unicorn.UC_ARCH_RISCV, unicorn.UC_MODE_RISCV32)
    else:  # with UC_MODE_MCLASS it would ignore the model, and let unaligned accesses pass
        engine = unicorn.Uc(unicorn.UC_ARCH_ARM, unicorn.UC_MODE_THUMB)
    engine.ctl_set_cpu_model((vars(arm_const) | vars(riscv_const))[f"UC_CPU_{model}"])
    engine.mem_map(FLASH, flash_bytes, unicorn.UC_PROT_READ | unicorn.UC_PROT_EXEC)
    engine.mem_write(FLASH, image)
    engine.mem_map(RAM, ram_bytes, unicorn.UC_PROT_READ | unicorn.UC_PROT_WRITE)
    return engine


def attach_meter(engine: unicorn.Uc, image: bytes, board: Board) -> Callable[[], Counts]:
    """Returns a function that reads it. Keep that for as long as the engine runs."""
    library = ctypes.CDLL(str(library_path("wp_meter")))
    library.meter_new.restype = ctypes.c_void_p
    numbers = (ctypes.c_int * 15)(*(getattr(arm_const, f"UC_ARM_REG_R{n}") for n in range(15)))
    registers = (uclib.uc_reg_read, engine._uch, numbers)
    tables = _in_c(board.core.timing or Timing()), board.flash and _in_c(board.flash)
    meter = ctypes.c_void_p(library.meter_new(image, len(image), *tables, *registers))

    def read() -> Counts:
        library.meter_read(meter, counts := (ctypes.c_uint64 * len(Counts._fields))())
        return Counts(*counts)

    weakref.finalize(read, library.meter_delete, meter).atexit = False
    # A hook added through Unicorn's Python class would enter Python for every instruction.
    on_code = library.meter_on_code if board.core.timing else library.meter_count
    hook = (ctypes.byref(ctypes.c_size_t()), unicorn.UC_HOOK_CODE, on_code)
    bounds = ctypes.c_uint64(FLASH), ctypes.c_uint64(FLASH + len(image) - 1)
    if status := uclib.uc_hook_add(engine._uch, *hook, meter, *bounds):
        raise unicorn.UcError(status)
    return read


def _in_c(table: Timing | Flash) -> ctypes.Array[ctypes.c_int]:
    numbers = astuple(table)
    return (ctypes.c_int * len(numbers))(*numbers)
