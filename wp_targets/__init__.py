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
    installed = _HERE.parent / "wp_convert"
    return installed if (installed / "tflm_ops").is_dir() else _HERE.parent


class Core(NamedTuple):
    name: str
    tools: str  # the prefix of GCC and its binutils
    flags: tuple[str, ...]
    packages: str  # Debian's, for those tools
    model: str  # Unicorn's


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
    return [
        {key: tuple(v) if isinstance(v, list) else v for key, v in fields.items()}
        for path in sorted(folder.glob("*.toml"))
        for fields in [{"name": path.stem, **tomllib.loads(path.read_text())}]
    ]


CORES = {fields["name"]: Core(**fields) for fields in _descriptions(_HERE / "cores")}


class Board(NamedTuple):
    name: str
    flash_bytes: int
    ram_bytes: int
    hertz: int
    core: Core = CORES["cortex-m3"]
    chip: Chip | None = None

    @property
    def costs(self) -> str:
        """The name of its cost model."""
        return self.name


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
        """As platformio.ini reserves it."""
        return 4096 if self.uses_tflm else 1536


def _board(core: str, chip: dict[str, Any], **fields: Any) -> Board:
    return Board(core=CORES[core], chip=Chip(**chip), **fields)


_found = [_board(**each) for each in _descriptions(sources_root() / "platformio_project/src/board")]
BOARDS = {board.name: board for board in sorted(_found, key=lambda board: -board.ram_bytes)}
F207, F103 = BOARDS["nucleo_f207zg"], BOARDS["nucleo_f103rb"]
TARGETS = {
    target.name: target
    for target in (Target(board, tflm) for tflm in (False, True) for board in BOARDS.values())
}


def find_target(name: str) -> Target:
    if name not in TARGETS:
        raise WeightPoolError(f"There is no board '{name}'; give one of {', '.join(TARGETS)}.")
    return TARGETS[name]
