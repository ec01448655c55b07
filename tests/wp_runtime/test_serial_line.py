"""The USART as the chip has it, and the firmware's monitor on top of that."""

import contextlib
import time

import numpy as np
import pytest
from unicorn import arm_const

import wp_convert
import wp_runtime
from wp_convert.targets import F103, F207
from wp_runtime.emulator import EmulatedBoard
from wp_runtime.link import Link
from wp_runtime.meter import FLASH, RAM, attach_meter, engine_for
from wp_runtime.usart import Usart

RECEIVED, OVERRUN, CAN_SEND = 1 << 5, 1 << 3, 1 << 7
BUSY = "for (uint32_t t = board::cycles(); board::cycles() - t < board::hertz() / 5000;) {}\n"


def test_the_usart_holds_one_byte_and_takes_its_time():
    clock = [0]
    usart = Usart(lambda: clock[0], 1_000_000)
    usart.byte_cycles = 1000

    def status_at(cycles):
        clock[0] = cycles
        return usart.read_status() & (RECEIVED | OVERRUN | CAN_SEND)

    assert status_at(300) == status_at(600) == CAN_SEND
    usart.send(b"abcd")
    assert status_at(1500) == CAN_SEND and status_at(1800) == CAN_SEND | RECEIVED
    assert status_at(3700) & OVERRUN and usart.read_data() == ord("a") and usart.lost == 2
    assert status_at(4700) == CAN_SEND | RECEIVED and usart.read_data() == ord("d")
    for byte in b"xyz":  # into the shift register, the data register, and nowhere
        usart.write_data(byte)
    assert not status_at(5000) & CAN_SEND and usart.sent.qsize() == 2


@pytest.fixture(scope="module")
def busy_images(tflite, tmp_path_factory):
    """Their main works for 0.2 ms between the calls of serve()."""
    wp_convert.write_project(tflite, folder := tmp_path_factory.mktemp("busy"))
    main = folder / "src/main.cc"
    main.write_text(main.read_text().replace("    monitor::serve();", f"{BUSY}monitor::serve();"))
    return {board: wp_runtime.build_project(folder, board.name) for board in (F207, F103)}


@pytest.mark.parametrize("board", [F207, F103], ids=lambda board: board.name)
def test_a_busy_main_loses_bytes_and_still_connects(board, busy_images, tflite, samples):
    with contextlib.closing(EmulatedBoard(busy_images[board], board)) as port:
        Link(port).require_model(tflite)
        assert port.usart.lost > 0
        assert port.usart.byte_cycles == pytest.approx(10 * board.hertz / 115_200, rel=0.01)
    ran = wp_runtime.run(tflite, samples["x"], on=board.name, limit=3, image=busy_images[board])
    np.testing.assert_array_equal(ran.rows, samples["int8"][:3])


def test_enter_gives_one_banner_whatever_came_before(tflite, tmp_path):
    wp_convert.write_project(tflite, tmp_path)
    image = wp_runtime.build_project(tmp_path, F207.name)
    with contextlib.closing(EmulatedBoard(image, F207)) as port:

        def text_until(end):
            text, deadline = b"", time.monotonic() + 60
            while end not in text:
                assert time.monotonic() < deadline, text
                text += port.read(256)
            return text

        text_until(b" ms\r\n")
        for keys in (b"\r", b"x\r", b"\r\n", b"\r\n", b"AT\r", b"\x7e\x00\xc0\xdb\x78\r", b"\n"):
            port.write(keys)
            text_until(b" ms\r\n")
            heard, read = [], port.read
            port.read = lambda size, heard=heard, read=read: heard.append(read(size)) or heard[-1]
            Link(port).facts()  # its answer comes after any second banner
            del port.read
            assert b"self-test" not in b"".join(heard)


def test_a_load_of_the_pc_takes_five_cycles():
    # ldr.w pc, [r0]; then two instructions that it skips, and one that it lands on.
    code = bytes.fromhex("d0f800f0" + "00bf" * 3)
    engine = engine_for(F207, code, F207.flash_bytes, F207.ram_bytes)
    engine.mem_write(RAM, (FLASH + 9).to_bytes(4, "little"))
    engine.reg_write(arm_const.UC_ARM_REG_R0, RAM)
    read = attach_meter(engine, code, F207)
    engine.emu_start(FLASH + 1, FLASH + 10)
    start_up, landing = 1 + 3, 1  # the first fetch misses the accelerator
    assert read().cycles == start_up + 5 + landing
