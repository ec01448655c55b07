"""Finds what each kernel links in: its code on each core, and its source files on any.

python -m benchmarks.code_sizes
"""

import json
import re
import tempfile
from collections import Counter, defaultdict
from collections.abc import Iterator

from benchmarks import harness
from wp_convert.lower.tables import VARIANTS
from wp_convert.targets import BARE_CORES, Core
from wp_runtime.toolchain import call

SOURCES = harness.ROOT / "converter/wp_convert/emit/kernel_sources.json"
_HEADERS = ("audio", "conv", "int8", "memory", "output")
_ONLY_FOR_TFLM = {"conv_scratch_bytes", "conv_tiled", "run_conv", "view_conv"}


def measure() -> tuple[dict[str, Counter[str]], dict[str, str]]:
    """Each core's bytes by the functions that link them in, and those functions by source file."""
    sources = harness.kernel_sources()
    sizes: dict[str, Counter[str]] = defaultdict(Counter)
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
        for (_, _, size), functions in users.items():
            sizes[core.tables][" ".join(sorted(functions))] += -(-size // 4) * 4
    return sizes, {path: " ".join(sorted(callers[path])) for path in sorted(callers)}


def _link_maps(core: Core) -> Iterator[tuple[str, str]]:
    """Each function that generated code may call, with the map of an image that has it alone."""
    library = harness.core_library(core)
    headers = "".join((harness.CORE / f"wp/{name}.h").read_text() for name in _HEADERS)
    symbols = call(core, "nm", "--defined-only", "-g", library)
    called = {*re.findall(r"(?m)^\w+ ([a-z]\w*)\(", headers), *VARIANTS} - _ONLY_FOR_TFLM
    roots = harness.loop_symbols(core) | {
        rest[: int(length)]: symbol
        for symbol, length, rest in re.findall(r" T (_ZN2wp(\d+)(\w+))", symbols)
        if rest[: int(length)] in called
    }
    for function, symbol in roots.items():
        with tempfile.NamedTemporaryFile() as image:
            options = "-nostartfiles", f"-Wl,--gc-sections,--print-map,-e,{symbol}"
            yield function, call(core, "gcc", *core.flags, *options, library, "-o", image.name)


if __name__ == "__main__":
    code_sizes, users_by_source = measure()
    harness.write_table("code_sizes", code_sizes)
    SOURCES.write_text(json.dumps(users_by_source, indent=1) + "\n")
