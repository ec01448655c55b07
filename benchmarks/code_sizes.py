"""Finds what each kernel links in: its code on each core, and its source files on any.

python -m benchmarks.code_sizes
"""

import json
import re
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from benchmarks import harness
from wp_convert.lower.loops import LOOPS
from wp_convert.targets import BARE_CORES, Core
from wp_runtime.toolchain import call

FOLDER = harness.ROOT / "converter/wp_convert"
_HEADERS = ("audio", "conv", "int8", "loops", "memory", "output")


def tables() -> dict[Path, str]:
    """For the converter's estimate of flash, and for the files that a library gets."""
    sources, files = harness.kernel_sources(), {}
    callers: dict[str, set[str]] = defaultdict(set)
    for core in (each.core for board in BARE_CORES for each in (board, board.compact)):
        users: dict[tuple[str, str, int], list[str]] = defaultdict(list)
        for function, listing in _link_maps(core):
            kept = listing.partition("Linker script and memory map")[2]
            pieces = re.findall(r"(?m)^ (\.(?:text|s?rodata)\S*)\s+0x\w+\s+(0x\w+) (\S+)", kept)
            for name, size, owner in set(pieces):
                users[name, owner, int(size, 16)].append(function)
            for number in re.findall(r"(?m)^\S+\.a\((\d+)-\w+\.(?:cc|S)\.o\)", listing):
                callers[sources[int(number)].relative_to(harness.CORE).as_posix()].add(function)
        sizes: Counter[str] = Counter()
        for (_, _, size), functions in users.items():
            sizes[" ".join(sorted(functions))] += -(-size // 4) * 4
        files[FOLDER / f"targets/code_sizes/{core.tables}.json"] = _json(sizes)
    listed = {path: " ".join(sorted(functions)) for path, functions in callers.items()}
    return files | {FOLDER / "emit/kernel_sources.json": _json(listed)}


def _link_maps(core: Core) -> Iterator[tuple[str, str]]:
    """Each function that generated code may call, with the map of an image that has it alone."""
    library = harness.core_library(core)
    headers = "".join((harness.CORE / f"wp/{name}.h").read_text() for name in _HEADERS)
    symbols = call(core, "nm", "--defined-only", "-g", library)
    roots = {
        function: symbol
        for symbol, length, rest in re.findall(r" T (_ZN2wp(\d+)(\w+))", symbols)
        if re.search(rf"(?m)^\w+ {(function := rest[: int(length)])}\(", headers)
        if function[0].islower()
    }
    loops = (name for each in LOOPS for name in ([each] if isinstance(each, str) else each))
    roots |= {n: harness.loop_symbols(core).get(n, n) for n in loops if n.startswith("wp_")}
    for function, symbol in roots.items():
        with tempfile.NamedTemporaryFile() as image:
            options = "-nostartfiles", f"-Wl,--gc-sections,--print-map,-e,{symbol}"
            yield function, call(core, "gcc", *core.flags, *options, library, "-o", image.name)


def _json(table: Mapping[str, Any]) -> str:
    return json.dumps(table, indent=1, sort_keys=True) + "\n"


if __name__ == "__main__":
    for path, text in tables().items():
        path.write_text(text)
