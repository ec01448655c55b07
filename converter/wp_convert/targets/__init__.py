"""The cores and the boards. Each is one TOML file, whose keys are the fields below.

A board with start-up code of its own has its description beside that, in platformio_project/.
"""

import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from wp_common import WeightPoolError

_HERE = Path(__file__).parent


def sources_root() -> Path:
    """The folder that holds tflm_ops/ and platformio_project/: in a wheel, or in a checkout."""
    installed = _HERE.parent
    return installed if (installed / "tflm_ops").is_dir() else _HERE.parents[2]


class Timing(NamedTuple):
    """Cycles, for wp_runtime/native/timing.h. All other instructions take one."""

    load: int = 1
    store: int = 1  # with an immediate offset
    indexed_store: int = 1
    load_of_pc: int = 1
    call: int = 1  # like that, before what any taken branch adds
    multiply_add: int = 1
    long_multiply: int = 1
    long_multiply_add: int = 1
    divide: int = 1
    is_pipelined: bool = False  # loads overlap, and addresses and branch targets may come late
    folds_it: bool = False  # an IT after a 16-bit instruction is free


class Core(NamedTuple):
    name: str
    tools: str  # the prefix of GCC and its binutils
    packages: str  # Debian's, for those tools
    flags: tuple[str, ...]
    emulator: str = ""  # Unicorn's model of it, or else "qemu"
    timing: Timing | None = None  # without it, instructions are counted
    has_byte_lanes: bool = True  # wp::ByteTables::kPayOff
    has_dsp: bool = False  # WP_DSP
    stand_in: str = ""  # for a core with no emulator: the one whose costs are taken
    is_compact: bool = False  # the kernels are built for size

    @property
    def modelled_as(self) -> str:
        return self.stand_in or self.name

    @property
    def is_in_qemu(self) -> bool:
        return self.emulator == "qemu"

    @property
    def tables(self) -> str:
        """The name of its costs and of its code's sizes."""
        return self.modelled_as + "-compact" * self.is_compact


class Arduino(NamedTuple):
    platform: str  # PlatformIO's
    kept_flash_bytes: int  # what a model cannot have
    kept_ram_bytes: int


class Chip(NamedTuple):
    """What the emulator needs to know of an STM32."""

    mcu: str
    openocd_target: str
    wait_states: int
    has_flash_caches: bool
    clock_control: int
    clock_config: int
    usart: int
    bus_divider_bit: int  # of the USART's bus, in the clock's configuration


def _descriptions(folder: Path) -> list[dict[str, Any]]:
    tables = {"timing": Timing, "chip": Chip, "arduino": Arduino}

    def value(key: str, stored: Any) -> Any:
        if key in tables:
            return tables[key](**stored)
        return CORES[stored] if key == "core" else tuple(stored) if key == "flags" else stored

    return [
        {"name": path.stem} | {k: value(k, v) for k, v in tomllib.loads(path.read_text()).items()}
        for path in sorted(folder.glob("*.toml"))
    ]


CORES: dict[str, Core] = {each["name"]: Core(**each) for each in _descriptions(_HERE / "cores")}


class Board(NamedTuple):
    """One of three kinds: a chip that our own firmware starts, an Arduino board, or a bare core."""

    name: str
    flash_bytes: int
    ram_bytes: int
    hertz: int
    core: Core = CORES["cortex-m3"]
    chip: Chip | None = None
    arduino: Arduino | None = None

    @property
    def is_bare(self) -> bool:
        return not (self.chip or self.arduino)

    @property
    def costs(self) -> str:
        """The name of its cost model. Only a chip's has the wait states of its flash."""
        return self.name if self.chip else self.core.tables

    @property
    def compact(self) -> "Board":
        """With kernels built for size. Our own firmware has none, since TFLM shares its kernels."""
        if self.chip or self.core.is_compact:
            return self
        core = self.core._replace(flags=(*self.core.flags, "-DWP_COMPACT"), is_compact=True)
        return self._replace(core=core)

    @property
    def free_flash_bytes(self) -> int:
        return self.flash_bytes - (self.arduino.kept_flash_bytes if self.arduino else 0)

    @property
    def free_ram_bytes(self) -> int:
        return self.ram_bytes - (self.arduino.kept_ram_bytes if self.arduino else 0)


class Target(NamedTuple):
    """A board with one of the two runtimes."""

    board: Board
    uses_tflm: bool = False

    @property
    def name(self) -> str:
        """Also the name of its PlatformIO environment."""
        return self.board.name + "_tflm" * self.uses_tflm

    @property
    def stack_bytes(self) -> int:
        """As platformio.ini reserves it, and the most that a library takes."""
        return 4096 if self.uses_tflm else 1536


def _boards(folder: Path) -> list[Board]:
    return sorted((Board(**each) for each in _descriptions(folder)), key=lambda b: -b.ram_bytes)


_AMPLE_BYTES, _NOMINAL_HERTZ = 64 << 20, 100_000_000
FIRMWARE_BOARDS = _boards(sources_root() / "platformio_project/src/board")
BARE_CORES = [
    Board(core.name, _AMPLE_BYTES, _AMPLE_BYTES, _NOMINAL_HERTZ, core)
    for core in CORES.values()
    if core.emulator
]
BOARDS = {b.name: b for b in (*FIRMWARE_BOARDS, *_boards(_HERE / "boards"), *BARE_CORES)}
F207, F103 = BOARDS["nucleo_f207zg"], BOARDS["nucleo_f103rb"]
LIBRARY_DEFAULT = BOARDS["cortex-m4"]
FIRMWARE_TARGETS = [Target(board, tflm) for tflm in (False, True) for board in FIRMWARE_BOARDS]
TARGETS = {each.name: each for each in (*FIRMWARE_TARGETS, *map(Target, BOARDS.values()))}


def find_target(name: str) -> Target:
    if name not in TARGETS:
        raise WeightPoolError(f"There is no board '{name}'; give one of {', '.join(TARGETS)}.")
    return TARGETS[name]
