"""The boards, and the targets: a board with one of the two runtimes."""

from typing import NamedTuple

from wp_common import WeightPoolError


class Board(NamedTuple):
    name: str
    flash_bytes: int
    ram_bytes: int
    hertz: int


class Target(NamedTuple):
    board: Board
    uses_tflm: bool = False

    @property
    def name(self) -> str:
        """Also the name of its PlatformIO environment."""
        return self.board.name + "_tflm" * self.uses_tflm

    @property
    def stack_bytes(self) -> int:
        """As platformio.ini reserves it."""
        return 4096 if self.uses_tflm else 1536


F207 = Board("nucleo_f207zg", 1 << 20, 128 << 10, 120_000_000)
F103 = Board("nucleo_f103rb", 128 << 10, 20 << 10, 72_000_000)
TARGETS = {
    target.name: target
    for target in (Target(F207), Target(F103), Target(F207, True), Target(F103, True))
}


def find_target(name: str) -> Target:
    if name not in TARGETS:
        raise WeightPoolError(f"There is no board '{name}'; give one of {', '.join(TARGETS)}.")
    return TARGETS[name]
