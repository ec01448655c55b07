"""The cores and the boards, by name. Each is one TOML file.

A board with start-up code of its own has its description beside that, in platformio_project/.
"""

import tomllib
from pathlib import Path
from typing import Any

import msgspec

from wp_common import WeightPoolError
from wp_convert.targets.descriptions import Board, Core, Target

_HERE = Path(__file__).parent


def sources_root() -> Path:
    """The folder that holds tflm_ops/ and platformio_project/: in a wheel, or in a checkout."""
    installed = _HERE.parent
    return installed if (installed / "tflm_ops").is_dir() else _HERE.parents[2]


def _files(folder: Path) -> list[dict[str, Any]]:
    return [tomllib.loads(p.read_text()) | {"name": p.stem} for p in sorted(folder.glob("*.toml"))]


def _boards(folder: Path) -> list[Board]:
    boards = [each | {"core": CORES[each["core"]]} for each in _files(folder)]
    return sorted(msgspec.convert(boards, list[Board]), key=lambda board: -board.ram_bytes)


CORES = {core.name: core for core in msgspec.convert(_files(_HERE / "cores"), list[Core])}
FIRMWARE_BOARDS = _boards(sources_root() / "platformio_project/src/board")
BARE_CORES = [Board(core.name, core) for core in CORES.values() if core.emulator]
BOARDS = {b.name: b for b in (*FIRMWARE_BOARDS, *_boards(_HERE / "boards"), *BARE_CORES)}
F207, F103 = BOARDS["nucleo_f207zg"], BOARDS["nucleo_f103rb"]
LIBRARY_DEFAULT = BOARDS["cortex-m4"]
FIRMWARE_TARGETS = [Target(board, tflm) for tflm in (False, True) for board in FIRMWARE_BOARDS]
TARGETS = {each.name: each for each in (*FIRMWARE_TARGETS, *map(Target, BOARDS.values()))}


def find_target(name: str) -> Target:
    if name not in TARGETS:
        raise WeightPoolError(f"There is no board '{name}'; give one of {', '.join(TARGETS)}.")
    return TARGETS[name]
