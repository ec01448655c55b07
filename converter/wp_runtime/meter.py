"""Attaches the cycle model in native/ to a Unicorn engine."""

import ctypes
import weakref

import unicorn
from unicorn import arm_const
from unicorn.unicorn_py3.unicorn import uclib

from wp_convert.targets import Board, Timing
from wp_runtime.libraries import library_path

FLASH = 0x08000000


class Meter:
    def __init__(self, engine: unicorn.Uc, flash: bytes, board: Board) -> None:
        self._library = library = ctypes.CDLL(str(library_path("wp_meter")))
        library.meter_new.restype = ctypes.c_void_p
        library.meter_cycles.restype = ctypes.c_uint64
        chip = board.chip
        wait_states, accelerated = (chip.wait_states, chip.has_flash_caches) if chip else (0, False)
        numbers = (ctypes.c_int * 15)(*(getattr(arm_const, f"UC_ARM_REG_R{n}") for n in range(15)))
        registers = (uclib.uc_reg_read, engine._uch, numbers)
        table = board.core.timing or Timing()
        timings = (ctypes.c_int * len(table))(*table)
        self._meter = ctypes.c_void_p(
            library.meter_new(flash, len(flash), wait_states, accelerated, timings, *registers)
        )
        weakref.finalize(self, library.meter_delete, self._meter).atexit = False
        # A hook added through Unicorn's Python class would enter Python for every instruction.
        on_code = library.meter_on_code if board.core.timing else library.meter_count
        hook = (ctypes.byref(ctypes.c_size_t()), unicorn.UC_HOOK_CODE, on_code)
        bounds = ctypes.c_uint64(FLASH), ctypes.c_uint64(FLASH + len(flash) - 1)
        if status := uclib.uc_hook_add(engine._uch, *hook, self._meter, *bounds):
            raise unicorn.UcError(status)

    @property
    def cycles(self) -> int:
        return int(self._library.meter_cycles(self._meter))
