"""Writes a model and its kernels as one folder, for Arduino, PlatformIO, CMake, ESP-IDF, Zephyr."""

import io
import re
import zipfile
from collections.abc import Sequence
from pathlib import Path

from wp_common import WeightPoolError
from wp_common.files import PathLike, require_writable
from wp_common.folders import Changes
from wp_convert.emit import interface
from wp_convert.emit.cpp import NOTICE
from wp_convert.emit.folder import MANIFEST, changes, require_ours, warn_of_kept
from wp_convert.emit.kernels import kernel_files, private
from wp_convert.emit.self_test import checked_tensors
from wp_convert.options import Options
from wp_convert.outputs import sealed, write_outputs
from wp_convert.schedule.kernel_choices import SAME_KERNEL
from wp_convert.schedule.plan import Plan, plan_file
from wp_convert.targets import LIBRARY_DEFAULT, BoardName, find_target

_EXAMPLES = [f"examples/{name}/{name}.ino" for name in ("self_test", "stream", "camera")]
_MANIFESTS = (
    *("CMakeLists.txt", "idf_component.yml", "library.json", "library.properties"),
    *("zephyr/Kconfig", "zephyr/module.yml"),
)
# Headers that the library's would hide, and targets that CMake, ESP-IDF or Zephyr has.
_TAKEN = re.compile(
    "std(arg|bool|def|int|io|lib)|assert|complex|ctype|endian|errno|features|float|inttypes|limits|"
    "locale|malloc|math|memory|signal|strings?|time|unistd|wchar|arduino|mbed|network|print|stream|"
    "all|app|clean|help|install|main|package|test|wp"
)


def write_library(
    model: bytes,
    folder: PathLike,
    name: str | None = None,
    board: BoardName = LIBRARY_DEFAULT.name,
    self_test: Sequence[bytes] | None = None,
    ram: int | None = None,
    flash: int | None = None,
    class_names: Sequence[str] | None = None,
    hop: int | None = None,
) -> None:
    """Write `model` into `folder`, or into a .zip file, behind the C header `name`.h.

        wp_convert.write_library(conversion.model, "net", board="cortex-m0plus")

    It is tuned for `board`, and runs on any 32-bit processor. `name` is the folder's by default.
    Files that the user has added or edited are kept. `self_test` replaces the tensors that the
    self-test expects. `ram`, `class_names` and `hop` replace those that the model was converted
    with. With a hop the library takes a stream of frames, and a `hop` of 0 takes the model's away.
    """
    options = Options(board, ram=ram, flash=flash, class_names=class_names, hop=hop or None)
    name = require_library(folder, name, board)
    plan = plan_library(model, options, streams=hop != 0)
    write_outputs({Path(folder): library_files(model, plan, Path(folder), name, self_test)})


def plan_library(model: bytes, options: Options, streams: bool = True) -> Plan:
    return plan_file(model, options, SAME_KERNEL, streams)


def require_library(folder: PathLike, name: str | None, board: BoardName) -> str:
    """Refuses all that can be before there is a model. Returns the library's name."""
    folder = Path(folder)
    if (target := find_target(board)).uses_tflm:
        raise WeightPoolError(f"A library needs no TFLM; give --board {target.board.name}.")
    if _is_zip(folder):
        require_writable(folder)
    else:
        require_ours(folder, "project or library", _MANIFESTS, ["platformio.ini"])
    own = folder.stem if _is_zip(folder) else folder.resolve().name
    chosen = re.sub("[^A-Za-z0-9]+", "_", own).strip("_") if name is None else name
    if not re.fullmatch("[A-Za-z](_?[A-Za-z0-9]){0,39}", chosen):
        raise WeightPoolError(
            f"{own if name is None else name!r} cannot name a library in C; give --name, with a "
            "letter and then up to 39 letters and digits, which single underscores may part."
        )
    if _TAKEN.fullmatch(chosen.lower()):
        raise WeightPoolError(
            f"A library called {chosen!r} would clash with a standard header or a build target; "
            "give another --name."
        )
    return chosen


def library_files(
    model: bytes, plan: Plan, folder: Path, name: str, self_test: Sequence[bytes] | None
) -> Changes | bytes:
    fresh = contents(model, plan, name, checked_tensors(plan.graph, self_test))
    if _is_zip(folder):
        return sealed(_zipped({f"{name}/{path}": content for path, content in fresh.items()}))
    if not (folder / MANIFEST).exists():
        require_ours(folder, "project or library", fresh, [])

    def on_kept(path: str, _content: bytes) -> None:
        if path not in _EXAMPLES:
            warn_of_kept(folder / path)

    return changes(folder, fresh, lambda path: path.startswith("src/"), on_kept)


def contents(
    model: bytes, plan: Plan, name: str, self_test: Sequence[bytes] | None
) -> dict[str, bytes]:
    """Each file of the library, by its path."""
    graph = plan.graph
    arena = interface.arena_definition(name, plan.standalone)
    network = interface.network(plan.standalone, self_test)
    sources = {
        f"{name}.h": interface.header(name, graph, model, arena),
        f"{name}.cpp": interface.source(name, graph, network, lambda text: private(text, name)),
    }
    examples = [_EXAMPLES[bool(plan.stream)]]
    if image_source := interface.image_source(name, graph, private("wp", name)):
        sources[f"{name}_image.cpp"] = image_source
        examples.append(_EXAMPLES[2])
    sources |= kernel_files(plan.standalone, name, bool(image_source))
    sources[f"{name}.cmake"] = f"# {NOTICE[3:]}" + "".join(
        f"set({name}_{variable}"
        + "".join(f"\n  ${{CMAKE_CURRENT_LIST_DIR}}/{p}" for p in sources if p.endswith(suffix))
        + ")\n"
        for variable, suffix in (("sources", ".cpp"), ("arm_sources", ".S"))
    )
    files = {path: interface.library_file(path, name, graph) for path in (*_MANIFESTS, *examples)}
    files |= {f"src/{path}": text for path, text in sources.items()}
    return {path: text.encode() for path, text in files.items()}


def _is_zip(folder: Path) -> bool:
    return folder.suffix.lower() == ".zip"


def _zipped(files: dict[str, bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for path, content in files.items():  # with no dates, so that the bytes repeat
            entry = zipfile.ZipInfo(path)
            entry.external_attr = 0o100644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
