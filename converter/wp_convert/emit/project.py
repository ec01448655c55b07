"""Writes a PlatformIO project that stands alone: our own firmware, or one on Arduino."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path

from wp_common import WeightPoolError
from wp_common.errors import as_unhandled
from wp_common.files import PathLike
from wp_common.folders import Changes, write_folder
from wp_convert.emit import interface, library
from wp_convert.emit.cpp import NOTICE, string_literal
from wp_convert.emit.folder import changes, require_ours, warn_of_kept
from wp_convert.emit.raw import raw_for_tflm
from wp_convert.emit.self_test import checked_tensors, self_test_inputs
from wp_convert.emit.tflm_source import tflm_header
from wp_convert.options import Options
from wp_convert.schedule.kernel_choices import SAME_KERNEL
from wp_convert.schedule.plan import Plan, make_plan, plan_file
from wp_convert.targets import (
    BOARDS,
    F207,
    FIRMWARE_TARGETS,
    BoardName,
    Target,
    find_target,
    sources_root,
)
from wp_graph.graph import Graph
from wp_graph.storing import layer_count

_GENERATED, _NAME = "src/model/generated", "wp_net"
_USERS_FILES = ("platformio.ini", "src/main.cc")
_ARDUINO_GLUE, _OWN_START = "src/board/arduino.cc", "src/board/startup.cc"
# What the Arduino project takes from our own firmware.
_SHARED = ("board/board.h", "board/print.cc", "model/*.h", "model/library.cc", "monitor/*")


def write_project(
    model: bytes,
    folder: PathLike,
    board: BoardName = F207.name,
    self_test_output: bytes | None = None,
    ram: int | None = None,
    flash: int | None = None,
    self_test: Sequence[bytes] | None = None,
) -> None:
    """Write firmware for `model` into `folder`, with `board` as its default environment.

    Files that the user has edited are kept. `self_test_output` and `self_test` replace what the
    self-tests of the banner and of the library expect. `ram` replaces the bound that the model was
    converted with.
    """
    options = Options(board, ram=ram, flash=flash)
    require_project_folder(folder, board)
    plan = plan_project(model, options)
    folder = Path(folder)
    write_folder(folder, project_files(model, plan, folder, self_test, self_test_output))


def plan_project(model: bytes, options: Options) -> Plan:
    """Of its default environment. The firmware runs whole windows."""
    is_arduino = options.target and options.target.board.arduino  # then it holds a library
    plan = plan_file(model, options, SAME_KERNEL if is_arduino else None, streams=False)
    if plan.graph.is_stateful:
        raise WeightPoolError(
            "The model has state, and a project's firmware runs each sample by itself; write "
            "--library, and call its net_push."
        )
    return plan


def require_project_folder(folder: PathLike, board: BoardName = F207.name) -> None:
    chosen = find_target(board).board
    if not (chosen.chip or chosen.arduino):
        named = ", ".join(name for name, each in BOARDS.items() if each.chip or each.arduino)
        raise WeightPoolError(
            f"There is no firmware for {chosen.name}, and a project needs a board that has it; "
            f"write --library for your own firmware, or give one of {named}."
        )
    others = ["library.properties", _OWN_START if chosen.arduino else _ARDUINO_GLUE]
    require_ours(Path(folder), "project", _USERS_FILES, others)


def project_files(
    model: bytes,
    plan: Plan,
    folder: Path,
    self_test: Sequence[bytes] | None,
    self_test_output: bytes | None = None,
) -> Changes:
    board, root = plan.target.board, sources_root()
    self_test = checked_tensors(plan.graph, self_test)
    self_test_output = self_test_output or _output_among(plan.graph, self_test)
    if board.arduino:
        files = library.contents(model, plan, _NAME, self_test)
        fresh = {f"lib/{_NAME}/{path}": content for path, content in files.items()}
        fresh |= _copies(root / "platformio_project/arduino", "", "platformio.ini", "src/**/*")
        fresh |= _copies(root / "platformio_project/src", "src/", *_SHARED)
        facts = _facts(plan.graph, model, self_test_output)
        ini = _arduino_ini(board.name, board.arduino)
        fresh |= _generated({"facts.h": facts, "model.ini": ini})
    else:
        fresh = _copies(root / "platformio_project", "", "platformio.ini", "src/**/*")
        kernels = "src/**/*", "library.json", "CMakeLists.txt"
        fresh |= _copies(root / "tflm_ops", "lib/weight_pools/", *kernels)
        fresh |= model_files(model, plan, self_test_output, self_test)

    def on_kept(name: str, content: bytes) -> None:
        _require_index(folder / name, content, plan.graph)
        if name not in _USERS_FILES:
            warn_of_kept(folder / name)

    # An older release's kernel, kept for its edits, might misread this one's constants.
    generated = _GENERATED, f"lib/{_NAME}/src/", "lib/weight_pools/src/"
    return changes(folder, fresh, lambda name: name.startswith(generated), on_kept)


def _output_among(graph: Graph, tensors: Sequence[bytes] | None) -> bytes | None:
    if tensors is None:
        return None
    inputs = (values.tobytes() for values in self_test_inputs(graph))
    made = dict(zip(graph.inputs, inputs, strict=True))
    made |= zip((op.output for op in graph.operators), tensors, strict=True)
    return b"".join(made[output] for output in graph.outputs)


def _require_index(path: Path, source: bytes, graph: Graph) -> None:
    for call, tensors in (("quantize", graph.inputs), ("dequantize", graph.outputs)):
        needs_index = any(t.edge and len(t.edge.scales) > 1 for t in tensors)
        if needs_index and re.search(rf"\.{call}\([^,;]*;".encode(), source):
            raise WeightPoolError(
                f"Each channel of this model has units of its own, so {call}(value) in {path} "
                f"would halt the board; write {call}(value, index)."
            )


def model_files(
    model: bytes,
    default: Plan,
    self_test_output: bytes | None,
    self_test: Sequence[bytes] | None = None,
    kernels: str = "",
) -> dict[str, bytes]:
    """The files of our own firmware that depend on the model.

    They are the library's header and source, with a variant for each board, on the kernels that
    the TFLM environments use too. `kernels` is where those are, if not in lib/.
    """
    graph = default.graph
    plans = {target: _plan_or_error(default, target) for target in FIRMWARE_TARGETS}

    def by_board(tflm: bool, text_of: Callable[[Plan], str]) -> str:
        variants = defaultdict(list)
        for target, plan in plans.items():
            if target.uses_tflm == tflm:
                text = text_of(plan) if isinstance(plan, Plan) else _error(plan)
                variants[text].append(target.board.name)
        return _by_board(variants)

    arena = by_board(False, lambda plan: interface.arena_definition(_NAME, plan.standalone))
    network = by_board(False, lambda plan: interface.network(plan.standalone, self_test))
    source = interface.source(_NAME, graph, network)
    tflm = by_board(True, lambda plan: tflm_header(graph, plan.tflm_model, plan.arena_bytes))
    ini = f"{_ini(default.target.name)}[model]\nkernels = {kernels}"
    images = interface.image_source(_NAME, graph)
    return _generated(
        {
            **({"image.cc": f"#ifndef WP_USE_TFLM\n{images}#endif\n"} if images else {}),
            "facts.h": _facts(graph, model, self_test_output),
            f"{_NAME}.h": interface.header(_NAME, graph, model, arena),
            "standalone.cc": f"#ifndef WP_USE_TFLM\n{source}#endif\n",
            "tflm_model.h": f"{NOTICE}#pragma once\n\n{tflm}{raw_for_tflm(graph)}",
            "model.ini": ini.rstrip() + "\n",
        }
    )


def _plan_or_error(default: Plan, target: Target) -> Plan | WeightPoolError:
    if target == default.target:
        return default
    options = replace(default.options, board=target.name)
    try:
        with as_unhandled():
            plan = make_plan(default.graph, default.given, options)
    except WeightPoolError as error:
        return error
    return plan.misfit() or plan


def _error(error: WeightPoolError) -> str:
    return f"#error {string_literal(str(error))}\n"


def _generated(files: dict[str, str]) -> dict[str, bytes]:
    return {f"{_GENERATED}/{name}": text.encode() for name, text in files.items()}


def _ini(environment: str) -> str:
    return f"; {NOTICE[3:]}[platformio]\ndefault_envs = {environment}\n\n"


def _arduino_ini(board: str, arduino: str) -> str:
    return f"{_ini(board)}[env:{board}]\nplatform = {arduino}\nboard = {board}\n"


def _by_board(variants: dict[str, list[str]]) -> str:
    """A layer's schedule depends on the board's RAM. Any other board gets the largest's."""
    if len(variants) == 1:
        return next(iter(variants))
    (usual, _), *others = variants.items()
    tests = [" || ".join(f"defined(WP_{name.upper()})" for name in names) for _, names in others]
    cases = "#el".join(f"if {test}\n{text}" for test, (text, _) in zip(tests, others, strict=True))
    return f"#{cases}#else\n{usual}#endif\n"


def _facts(graph: Graph, model: bytes, self_test_output: bytes | None) -> str:
    facts = {"model": model, "layer_count": layer_count(graph), "answer": self_test_output}
    return NOTICE + interface.library_file("parts/facts.jinja", _NAME, graph, **facts)


def _copies(root: Path, prefix: str, *patterns: str) -> dict[str, bytes]:
    paths = sorted(path for pattern in patterns for path in root.glob(pattern))
    return {
        prefix + path.relative_to(root).as_posix(): path.read_bytes()
        for path in paths
        if path.is_file()
        and path.suffix not in (".pyc", ".toml")
        and path.parent.name != "generated"
    }
