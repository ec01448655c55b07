"""Writes a PlatformIO project that stands alone."""

import hashlib
import json
import re
import zlib
from collections import defaultdict
from pathlib import Path

from wp_common import WeightPoolError
from wp_common.errors import warn
from wp_common.files import PathLike, require_writable, write_files
from wp_convert.format.flatbuffer import as_damage, read_model
from wp_convert.format.graph import Graph, Tensor
from wp_convert.format.pooled_graph import decode_convs
from wp_convert.format.self_test import self_test_inputs as self_test_inputs
from wp_convert.generating.cpp import NOTICE, string_literal
from wp_convert.plan import check_ram, make_plan
from wp_targets import F207, TARGETS, Target, find_target, sources_root

_GENERATED = "src/model/generated"
_MANIFEST = ".wp-convert.json"
_USERS_FILES = ("platformio.ini", "src/main.cc")


def write_project(
    model: bytes,
    folder: PathLike,
    board: str = F207.name,
    self_test_output: bytes | None = None,
    ram: int | None = None,
) -> None:
    """Write firmware for `model` into `folder`, with `board` as its default environment.

    Files that the user has edited are kept. `self_test_output` is what the model should answer to
    `self_test_inputs`; without it the self-test has nothing to compare with. `ram` replaces
    the bound that the model was converted with.
    """
    check_ram(ram)
    write_files(project_files(model, folder, board, self_test_output, ram))


def require_project_folder(folder: PathLike) -> None:
    folder = Path(folder)
    require_writable(folder / _MANIFEST)
    if not (folder / _MANIFEST).exists() and any((folder / name).exists() for name in _USERS_FILES):
        raise WeightPoolError(
            f"{folder} holds a project that wp-convert did not write; name another."
        )


def project_files(
    model: bytes,
    folder: PathLike,
    board: str,
    self_test_output: bytes | None,
    ram: int | None = None,
) -> dict[Path, bytes]:
    folder = Path(folder)
    require_project_folder(folder)
    fresh = _template_files() | model_files(model, find_target(board), self_test_output, ram=ram)
    try:
        written = dict(json.loads((folder / _MANIFEST).read_text()))
    except (OSError, ValueError, TypeError):
        written = {}
    files = {}
    for name, content in fresh.items():
        path = folder / name
        old = path.read_bytes() if path.is_file() else content
        if old != content and _digest(old) != written.get(name):
            if not name.startswith(_GENERATED):
                if name not in _USERS_FILES:
                    warn(f"Kept your edited {path}; delete it to get this release's version.")
                _warn_if_no_index(path, old, read_model(model))
                continue
            backup = path.with_name(f"{path.name}.{_digest(old)[:8]}.edited")
            files[backup] = old
            warn(f"{path} had been edited; your version is now {backup.name}.")
        files[path], written[name] = content, _digest(content)
    return files | {folder / _MANIFEST: json.dumps(written, indent=1, sort_keys=True).encode()}


def _warn_if_no_index(path: Path, source: bytes, graph: Graph) -> None:
    for call, tensors in (("quantize", graph.inputs), ("dequantize", graph.outputs)):
        needs_index = any(t.edge and len(t.edge.scales) > 1 for t in tensors)
        if needs_index and re.search(rf"\.{call}\([^,;]*;".encode(), source):
            warn(
                f"Each channel of this model has units of its own, so {call}(value) in {path} "
                f"would halt the board; write {call}(value, index)."
            )


def model_files(
    model: bytes,
    default: Target,
    self_test_output: bytes | None,
    kernels: str = "",
    ram: int | None = None,
) -> dict[str, bytes]:
    """The files that depend on the model. `kernels` is a library that is not in lib/."""
    graph = read_model(model)
    convs, graph.ram_limit = decode_convs(graph), ram or graph.ram_limit
    variants: dict[bool, dict[str, list[str]]] = {False: defaultdict(list), True: defaultdict(list)}
    for target in TARGETS.values():
        try:
            with as_damage():
                plan = make_plan(graph, convs, target)
            plan.require_fit()
            text = plan.source
        except WeightPoolError as error:
            if target == default:
                raise
            text = f"#error {string_literal(str(error))}\n"
        variants[target.uses_tflm][text].append(target.board.name)
    files = {
        "facts.h": NOTICE + _facts(graph, model, self_test_output),
        "standalone.cc": f"{NOTICE}#ifndef WP_USE_TFLM\n{_by_board(variants[False])}#endif\n",
        "tflm_model.h": f"{NOTICE}#pragma once\n\n{_by_board(variants[True])}",
        "model.ini": f"; {NOTICE[3:]}[platformio]\ndefault_envs = {default.name}\n\n"
        + f"[model]\nkernels = {kernels}".rstrip()
        + "\n",
    }
    return {f"{_GENERATED}/{name}": text.encode() for name, text in files.items()}


def _by_board(variants: dict[str, list[str]]) -> str:
    """A layer's schedule depends on the board's RAM. Any other board gets the largest's."""
    if len(variants) == 1:
        return next(iter(variants))
    (usual, _), *others = variants.items()
    tests = [" || ".join(f"defined(WP_{name.upper()})" for name in names) for _, names in others]
    cases = "#el".join(f"if {test}\n{text}" for test, (text, _) in zip(tests, others, strict=True))
    return f"#{cases}#else\n{usual}#endif\n"


def _facts(graph: Graph, model: bytes, self_test_output: bytes | None) -> str:
    def listed(tensors: list[Tensor], name: str) -> str:
        edges, rows = "", ""
        for number, t in enumerate(tensors):
            fields = f"{string_literal(t.name)}, {t.size}, {t.scale:.9e}f, {t.zero_point}"
            if t.edge:
                pairs = zip(t.edge.scales, t.edge.offsets, strict=True)
                lines = "".join(
                    f"    {{{scale:.9e}f, {offset:.9e}f}},\n" for scale, offset in pairs
                )
                edges += f"constexpr Edge k{name}Edges{number}[] = {{\n{lines}}};\n"
                fields += f", k{name}Edges{number}, {len(t.edge.scales)}"
            rows += f"    {{{fields}}},  // {' x '.join(map(str, t.shape[1:]))}\n"
        return f"{edges}constexpr Tensor k{name}s[] = {{\n{rows}}};\n"

    return (
        "#pragma once\n\nnamespace model {\n\n"
        f"{listed(graph.inputs, 'Input')}{listed(graph.outputs, 'Output')}"
        f"constexpr int kLayerCount = {len(graph.operators)};\n"
        f"constexpr uint32_t kChecksum = {zlib.crc32(model):#010x};  // of the .tflite file\n"
        f"constexpr bool kHasSelfTestChecksum = {str(self_test_output is not None).lower()};\n"
        f"constexpr uint32_t kSelfTestChecksum = {zlib.crc32(self_test_output or b''):#010x};\n\n"
        "}  // namespace model\n"
    )


def _template_files() -> dict[str, bytes]:
    root = sources_root()
    template, kernels = root / "platformio_project", root / "tflm_ops"
    places = {path: path.relative_to(template) for path in (template / "src").rglob("*")}
    places[template / "platformio.ini"] = Path("platformio.ini")
    for path in [
        *(kernels / "src").rglob("*"),
        kernels / "library.json",
        kernels / "CMakeLists.txt",
    ]:
        places[path] = "lib/weight_pools" / path.relative_to(kernels)
    return {
        place.as_posix(): path.read_bytes()
        for path, place in sorted(places.items())
        if path.is_file()
        and path.suffix not in (".pyc", ".toml")
        and not place.as_posix().startswith(_GENERATED)
    }


def _digest(content: bytes) -> str:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()  # git may change line ends
