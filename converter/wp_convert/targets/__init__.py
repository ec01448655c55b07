"""The cores and the boards, by name. Each is one TOML file.

A board with start-up code of its own has its description beside that, in platformio_project/.
"""

import difflib
import re
import tomllib
from pathlib import Path
from typing import Any

import msgspec

from wp_common import WeightPoolError
from wp_common.files import PathLike, require_file
from wp_convert.targets.descriptions import LEAST_HERTZ, MOST_HERTZ, Board, Core, Target

BoardName = PathLike | Target  # or the path of a description
_HERE = Path(__file__).parent
_AMPLE = 64 << 20, 64 << 20, 100_000_000  # a bare core's flash, RAM and clock
_MOST_FILE_BYTES = 64 << 10


def sources_root() -> Path:
    """The folder that holds tflm_ops/ and platformio_project/: in a wheel, or in a checkout."""
    installed = _HERE.parent
    return installed if (installed / "tflm_ops").is_dir() else _HERE.parents[2]


def _keys(path: Path) -> dict[str, Any]:
    text = path.read_text("utf-8-sig", "replace")
    return tomllib.loads(text) | {"name": re.sub(r"[^\w.-]", "_", path.stem, flags=re.ASCII)}


def _core(path: Path) -> Core:
    keys = _keys(path)
    inherited = _keys(path.with_stem(keys["stand_in"])) if "stand_in" in keys else {}
    return msgspec.convert(inherited | {"modelled_as": (inherited or keys)["name"]} | keys, Core)


def _board(path: Path) -> Board:
    try:
        keys = _keys(path)
        if (core := str(keys.get("core", ""))) not in CORES:
            raise ValueError(f"Its core is {core!r}, and not one of {', '.join(CORES)}")
        return msgspec.convert(keys | {"core": CORES[core]}, Board, strict=False)
    except (ValueError, RecursionError, msgspec.ValidationError) as error:
        raise WeightPoolError(
            f"{path} does not describe a board: {error}. Save it as TOML in UTF-8, with the keys "
            'of "Your own board" in docs/reference/boards.md.'
        ) from error


def _boards(folder: Path) -> list[Board]:
    return sorted(map(_board, sorted(folder.glob("*.toml"))), key=lambda board: -board.ram_bytes)


CORES = {path.stem: _core(path) for path in sorted(_HERE.glob("cores/*.toml"))}
FIRMWARE_BOARDS = _boards(sources_root() / "platformio_project/src/board")
_EMULATED = [Board(c.name, c, *_AMPLE, is_bare=True) for c in CORES.values() if c.emulator]
BARE_CORES = [board for board in _EMULATED if not board.core.stand_in]  # with kernels of their own
MODELLED_CORES = [board for board in _EMULATED if board.core.modelled_as == board.name]
BOARDS = {b.name: b for b in (*FIRMWARE_BOARDS, *_boards(_HERE / "boards"), *_EMULATED)}
F207, F103 = BOARDS["nucleo_f207zg"], BOARDS["nucleo_f103rb"]
LIBRARY_DEFAULT = BOARDS["cortex-m4"]
FIRMWARE_TARGETS = [Target(board, tflm) for tflm in (False, True) for board in FIRMWARE_BOARDS]
TARGETS = {each.name: each for each in (*FIRMWARE_TARGETS, *map(Target, BOARDS.values()))}


def find_target(board: BoardName, clock: float | None = None) -> Target:
    """By its name, or from the user's own file. `clock` is in hertz."""
    if not isinstance(board, Target):
        board = TARGETS.get(str(board)) or _own_target(board)
    if clock is None:
        return board
    if not (isinstance(clock, int | float) and LEAST_HERTZ <= clock <= MOST_HERTZ):
        raise WeightPoolError(f"The clock is {clock!r} Hz; give 10 kHz to 2 GHz, as in 133MHz.")
    if board.board.chip:
        raise WeightPoolError(f"The firmware for {board.name} sets its clock; leave out --clock.")
    return Target(msgspec.structs.replace(board.board, hertz=round(clock)))


def _own_target(name: PathLike) -> Target:
    path = Path(str(name))
    if path.suffix.lower() != ".toml":
        near = difflib.get_close_matches(path.name.lower(), TARGETS, cutoff=0.4) or TARGETS
        raise WeightPoolError(
            f"There is no board {str(name)!r}; give one such as {', '.join(near)}, or a .toml "
            "file that describes yours."
        )
    if (board := _board(require_file(path, _MOST_FILE_BYTES))).chip:
        raise WeightPoolError(f"{path} has a [chip], which only our own firmware takes; remove it.")
    return Target(board)
