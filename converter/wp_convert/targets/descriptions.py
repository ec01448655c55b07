"""What the TOML file of a core or of a board holds. Its keys are the fields below."""

from typing import Annotated, Literal, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import replace

LEAST_HERTZ, MOST_HERTZ = 10_000, 2_000_000_000
_Bytes = Annotated[int, Meta(ge=0, le=1 << 30)]
_CacheBytes = Annotated[int, Meta(ge=0, le=1 << 20)]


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
    is_dual_issue: bool = False  # as the Cortex-M7, which takes none of the numbers above


class Core(_Description, frozen=True):
    name: str
    modelled_as: str  # the core whose costs it has; by default its stand-in, or else itself
    flags: tuple[str, ...]
    tools: str = "arm-none-eabi-"  # the prefix of GCC and its binutils, and Debian's packages
    packages: str = "gcc-arm-none-eabi libnewlib-arm-none-eabi libstdc++-arm-none-eabi-newlib"
    emulator: str = ""  # Unicorn's model of it, or else "qemu"
    timing: Timing | None = None  # without it, instructions are counted
    has_byte_lanes: bool = True  # wp::ByteTables::kPayOff
    has_dsp: bool = False  # WP_DSP
    stand_in: str = ""  # the core whose kernels it runs, and whose keys it has unless it gives them
    is_compact: bool = False  # the kernels are built for size

    @property
    def is_in_qemu(self) -> bool:
        return self.emulator == "qemu"

    @property
    def tables(self) -> str:
        """The name of the tables of its kernels: their sizes, and what they read of the flash."""
        return self.named(self.stand_in or self.name)

    def named(self, table: str) -> str:
        return f"{table}-compact" if self.is_compact else table


class Flash(_Description, frozen=True):
    """For wp_runtime/native/flash.h. docs/reference/boards.md explains each field."""

    wait_states: Annotated[int, Meta(ge=0, le=1000)]
    read_bytes: Literal[4, 8, 16, 32]
    prefetches: bool = False
    code_cache_bytes: _CacheBytes = 0
    data_cache_bytes: _CacheBytes = 0
    is_cache_shared: bool = False
    line_bytes: Literal[4, 8, 16, 32, 64, 128] = 4  # or a read, if that is more
    ways: Annotated[int, Meta(ge=1, le=64)] = 64


class Chip(_Description, frozen=True):
    """What the emulator needs to know of an STM32."""

    mcu: str
    openocd_target: str
    clock_control: int
    clock_config: int
    usart: int
    bus_divider_bit: int  # of the USART's bus, in the clock's configuration


class Board(_Description, frozen=True):
    name: str
    core: Core
    flash_bytes: _Bytes
    ram_bytes: _Bytes
    hertz: Annotated[int, Meta(ge=LEAST_HERTZ, le=MOST_HERTZ)]
    kept_flash_bytes: _Bytes = 0  # what a model cannot have
    kept_ram_bytes: _Bytes = 0
    flash: Flash | None = None  # without it, memory never waits
    chip: Chip | None = None  # for a board that our own firmware starts
    arduino: Annotated[str, Meta(pattern=r"^\S*\Z")] = ""  # the name of its platform in PlatformIO
    is_bare: bool = False  # it is only a core, with ample memory

    def __post_init__(self) -> None:
        if min(self.free_flash_bytes, self.free_ram_bytes) <= 0:
            raise ValueError("It leaves a model no flash or no RAM")
        if self.flash and not self.core.timing:
            raise ValueError(f"The {self.core.name} has no model of cycles to add a [flash] to")

    @property
    def costs(self) -> str:
        """The name of its cost model. Only a chip's includes the waits for its flash."""
        return self.name if self.chip else self.core.named(self.core.modelled_as)

    @property
    def timing_note(self) -> str:
        """How far its time can be trusted."""
        core = self.core
        how = "modelled for" if core.timing else "a cycle for each instruction of"
        whose = f"{how} the {core.modelled_as}"
        if core.modelled_as != core.name:
            whose = f"borrowed from another core: it is {whose}"
        return f"{whose}, with {'the waits' if self.flash else 'no wait'} for flash"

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
