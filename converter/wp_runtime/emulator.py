"""An emulated Nucleo: exactly the board's memory, and the peripherals that the firmware uses."""

import contextlib
import queue
import struct
import threading
from collections import defaultdict
from typing import Any

import unicorn
from unicorn import arm_const

from wp_common import WeightPoolError
from wp_convert.targets import Board
from wp_runtime.meter import PAINT, RAM, attach_meter, engine_for
from wp_runtime.usart import Usart

_CYCLE_COUNTER = 0xE0001004
_DATA, _BAUD_RATE, _CONTROL = 4, 8, 12  # of a USART, after its status
_USART_ON = 1 << 13 | 1 << 3 | 1 << 2


class EmulatedBoard:
    """Runs a flash image from reset, and is read and written like the board's serial port."""

    def __init__(self, image: bytes, board: Board, external_clock: bool = True) -> None:
        if len(image) > board.flash_bytes:
            raise WeightPoolError(f"The image does not fit {board.name}; build it for that board.")
        assert board.chip
        self.registers: dict[int, int] = defaultdict(int)
        self._chip, self._external_clock = board.chip, external_clock

        self._engine = engine = engine_for(board, image, board.flash_bytes, board.ram_bytes)
        engine.mem_write(RAM, PAINT * board.ram_bytes)
        for base, size in ((0x40000000, 0x30000), (0xE0000000, 0x10000)):
            engine.mmio_map(base, size, self._read, base, self._write, base)
        read = attach_meter(engine, image, board)
        self.usart = Usart(lambda: read().cycles, board.hertz)
        self._thread = threading.Thread(target=self._run, args=(image,), daemon=True)
        self._thread.start()

    def write(self, data: bytes) -> None:
        self.usart.send(bytes(data))

    def read(self, size: int = 1) -> bytes:
        """What has arrived, up to `size` bytes, after a short wait for the first."""
        data = bytearray()
        with contextlib.suppress(queue.Empty):
            while len(data) < size:
                data.append(self.usart.sent.get(not data, 0.05))
        return bytes(data)

    def close(self) -> None:
        self.usart.send(b"")  # wakes firmware that waits
        while self._thread.is_alive():
            self._engine.emu_stop()
            self._thread.join(0.02)

    def _run(self, image: bytes) -> None:
        stack, reset, _, hard_fault = struct.unpack_from("<4I", image)
        engine = self._engine
        engine.reg_write(arm_const.UC_ARM_REG_SP, stack)
        for entry in (reset, hard_fault):  # a second fault locks the core up
            try:
                engine.emu_start(entry, 0)
                return
            except unicorn.UcError:
                stack = engine.reg_read(arm_const.UC_ARM_REG_SP) - 32
                if stack - 32 < RAM:  # a PUSH that faults has not moved the pointer yet
                    stack -= 32
                else:
                    pc = engine.reg_read(arm_const.UC_ARM_REG_PC)
                    engine.mem_write(stack + 24, struct.pack("<I", pc))
                engine.reg_write(arm_const.UC_ARM_REG_SP, stack)

    def _read(self, _engine: Any, offset: int, _size: int, base: int) -> int:
        address, chip = base + offset, self._chip
        value = self.registers[address]
        if address == chip.usart:
            value = self.usart.read_status()
        elif address == chip.usart + _DATA:
            value = self.usart.read_data()
        elif address == _CYCLE_COUNTER:
            value = self.usart.now & 0xFFFFFFFF
        elif address == chip.clock_control:  # each clock's ready bit follows its enable bit
            value |= (value & (1 << 24 | self._external_clock << 16)) << 1
        elif address == chip.clock_config:
            value = value & ~0xC | (value & 3) << 2
        return value

    def _write(self, _engine: Any, offset: int, _size: int, value: int, base: int) -> None:
        self.registers[base + offset] = value
        chip, registers = self._chip, self.registers
        if base + offset == chip.usart + _DATA:
            self.usart.write_data(value & 0xFF)
            return
        divider = 1 << max((registers[chip.clock_config] >> chip.bus_divider_bit & 7) - 3, 0)
        is_on = registers.get(chip.usart + _CONTROL, 0) & _USART_ON == _USART_ON
        self.usart.byte_cycles = 10 * registers[chip.usart + _BAUD_RATE] * divider * is_on
