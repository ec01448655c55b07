"""Measures the code that each kernel links in, for the converter's flash estimate.

python -m benchmarks.code_sizes
"""

import json
import re
import subprocess
import tempfile
from collections import Counter, defaultdict

from benchmarks import harness


def main() -> None:
    library = str(harness.core_library())
    headers = "".join(
        (harness.CORE / "wp" / f"{name}.h").read_text() for name in ("conv", "int8", "output")
    )
    symbols = subprocess.check_output(
        ["arm-none-eabi-nm", "--defined-only", "-g", library], text=True
    )
    users: dict[tuple[str, int], list[str]] = defaultdict(list)
    for symbol, length, rest in re.findall(r" T (_ZN2wp(\d+)(\w+))", symbols):
        function = rest[: int(length)]
        if re.search(rf"^\w+ {function}\(", headers, re.MULTILINE) and function[0].islower():
            for section in _sections(library, symbol):
                users[section].append(function)
    pieces: Counter[str] = Counter()
    for (_, size), functions in users.items():
        pieces[" ".join(sorted(functions))] += -(-size // 4) * 4
    path = harness.ROOT / "converter/wp_convert/generating/code_sizes/cortex-m3.json"
    path.write_text(json.dumps(pieces, indent=1, sort_keys=True) + "\n")


def _sections(library: str, entry: str) -> set[tuple[str, int]]:
    """The name and size of each section of the library that `entry` reaches."""
    with tempfile.NamedTemporaryFile() as image:
        flags = ["--gc-sections", "--print-map", "--unresolved-symbols=ignore-all", "-e", entry]
        listing = subprocess.check_output(
            ["arm-none-eabi-ld", *flags, library, "-o", image.name], text=True
        )
    kept = listing.partition("Linker script and memory map")[2]
    found = re.findall(r"^ (\.(?:text|rodata)\S*)\s+0x\w+\s+(0x\w+) ", kept, re.MULTILINE)
    return {(name, int(size, 16)) for name, size in found}


if __name__ == "__main__":
    main()
