"""Time against RAM, and the least flash, of the linked library under the meter.

python -m benchmarks.memory [--models FOLDER]
"""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tabulate import tabulate

import wp_convert
import wp_runtime
from benchmarks import subjects
from wp_common.data.loading import Samples

_FILES = {"resnet-8": "resnet8.h5", "keywords": "kws.h5", "wake-words": "vww96.h5"}
_RAM = (
    ("resnet-8", 3, (None, 70_512, 40_000, 32_000, 24_000)),
    ("keywords", 2, (None, 42_480, 16_500, 14_000)),
    ("wake-words", 3, (None, 58_672, 44_000)),
    ("resnet-10", 1, (None, 119_664, 32_000)),
)
_FLASH = (
    ("gestures", 2, "cortex-m0plus"),
    ("keywords", 2, "cortex-m4"),
    ("resnet-8", 3, "cortex-m4"),
)


def measured(
    pooled: Any, samples: Samples, board: str, **options: Any
) -> tuple[Any, dict[str, Any]]:
    conversion = wp_convert.convert(pooled, board=board, **options)
    facts = wp_runtime.run(conversion.model, samples, on=board, limit=1).board
    if not facts["matches_host"]:
        raise SystemExit(f"The outputs on {board} with {options} are not TFLM's")
    return conversion.report, facts


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=Path, help="has MLPerf Tiny's; default: random weights")
    parser.add_argument("--networks", nargs="+", default=[*subjects.BUILDERS])
    arguments = parser.parse_args(words)

    def subject(name: str, terms: int) -> tuple[Any, Samples]:
        found = subjects.built(name, None)
        if arguments.models and name in _FILES:
            found = subjects.from_file(next(arguments.models.glob(f"*{_FILES[name]}")), None)
        return found.pooled(64, terms), Samples(found.samples)

    rows = []
    for name, terms, bounds in (each for each in _RAM if each[0] in arguments.networks):
        pair = subject(name, terms)
        for ram in bounds:
            report, facts = measured(*pair, "cortex-m4", ram=ram)
            sizes = report.ram_bytes, report.least_ram_bytes
            rows.append(
                [name, terms, ram, *sizes, facts["cycles"] / 1e6, report.cycles / facts["cycles"]]
            )
    heads = ["Network", "Terms", "--ram", "RAM", "Least", "Cycles, millions", "Estimate over meter"]
    print(tabulate(rows, heads, "github", ".2f", ","), end="\n\n")
    rows = []
    for name, terms, board in (each for each in _FLASH if each[0] in arguments.networks):
        pair = subject(name, terms)
        _, fast = measured(*pair, board)
        report, small = measured(*pair, board, optimize="size")
        flashes = (
            fast["flash_bytes"],
            small["flash_bytes"],
            small["flash_bytes"] - report.weight_bytes,
        )
        ratios = report.flash_bytes / small["flash_bytes"], report.cycles / small["cycles"]
        rows.append([name, terms, board, *flashes, small["cycles"] / fast["cycles"], *ratios])
    heads = [
        "Network",
        "Terms",
        "Core",
        "speed",
        "size",
        "Of which code",
        "Time of size over speed",
    ]
    print(tabulate(rows, [*heads, "Estimate over image", "Over meter"], "github", ".2f", ","))


if __name__ == "__main__":
    main()
