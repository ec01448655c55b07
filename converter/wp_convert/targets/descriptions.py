"""What the TOML file of a core or of a board holds. Its keys are the fields below."""

from typing import NamedTuple

from msgspec import Struct
from msgspec.structs import replace


class _Description(Struct, frozen=True, forbid_unknown_fields=True, cache_hash=True):
    pass


class Timing(_Description, frozen=True):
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


class Core(_Description, frozen=True):
    name: str
    flags: tuple[str, ...]
    tools: str = "arm-none-eabi-"  # the prefix of GCC and its binutils, and Debian's packages
    packages: str = "gcc-arm-none-eabi libnewlib-arm-none-eabi libstdc++-arm-none-eabi-newlib"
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
        return f"{self.modelled_as}-compact" if self.is_compact else self.modelled_as


class Chip(_Description, frozen=True):
    """What the emulator needs to know of an STM32."""

    mcu: str
    openocd_target: str
    wait_states: int
    has_flash_caches: bool
    clock_control: int
    clock_config: int
    usart: int
    bus_divider_bit: int  # of the USART's bus, in the clock's configuration


class Board(_Description, frozen=True):
    """One of three kinds: a chip that our own firmware starts, an Arduino board, or a bare core."""

    name: str
    core: Core
    flash_bytes: int = 64 << 20
    ram_bytes: int = 64 << 20
    hertz: int = 100_000_000
    kept_flash_bytes: int = 0  # what a model cannot have
    kept_ram_bytes: int = 0
    chip: Chip | None = None
    arduino: str = ""  # the name of its platform in PlatformIO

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
        core = replace(self.core, flags=(*self.core.flags, "-DWP_COMPACT"), is_compact=True)
        return replace(self, core=core)

    @property
    def free_flash_bytes(self) -> int:
        return self.flash_bytes - self.kept_flash_bytes

    @property
    def free_ram_bytes(self) -> int:
        return self.ram_bytes - self.kept_ram_bytes


class Target(NamedTuple):
    """A board with one of the two runtimes."""

    board: Board
    uses_tflm: bool = False

    @property
    def name(self) -> str:
        """Also the name of its PlatformIO environment."""
        return f"{self.board.name}_tflm" if self.uses_tflm else self.board.name

    @property
    def stack_bytes(self) -> int:
        """As platformio.ini reserves it, and the most that a library takes."""
        return 4096 if self.uses_tflm else 1536
