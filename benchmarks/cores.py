"""The library on each bare core, beside CMSIS-NN on the same weights.

python -m benchmarks.cores [--networks resnet-10] [--cores cortex-m4] [--terms N]
python -m benchmarks.cores --models model.h5 pooled.keras converted.tflite [--data DATA]
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import wp_convert
import wp_runtime
from benchmarks import subjects
from benchmarks.networks import run_int8
from wp_common.data.loading import Samples
from wp_convert.targets import MODELLED_CORES, Board
from wp_runtime.bare_core import build_library

_USUAL = ("resnet-8", "keywords", "wake-words", "resnet-10")


def row(name: str, pooled: Any, samples: list[np.ndarray], board: Board) -> list[Any]:
    content, estimate = pooled, None
    if not isinstance(pooled, bytes):
        conversion = wp_convert.convert(pooled, board=board.name)
        content, estimate = conversion.model, conversion.report.cycles
    runs = []
    for level in ("-O2", "-Os"):
        image = build_library(content, board, flags=[level])
        run = wp_runtime.run(content, Samples(samples), on=board.name, limit=1, image=image).board
        if not run["matches_host"]:
            raise SystemExit(f"The outputs of {name} on {board.name} at {level} are not TFLM's")
        runs.append(run)
    theirs, int8 = (sum(laps) / 1e6 for laps in run_int8(content, samples, board).values())
    ours, small = (run["cycles"] / 1e6 for run in runs)
    ratios = theirs / ours, small / ours, estimate and estimate / 1e6 / ours
    return [
        board.name,
        name,
        theirs,
        int8,
        ours,
        *ratios,
        runs[0]["flash_bytes"],
        runs[0]["ram_bytes"],
    ]


def main(argv: list[str] | None = None) -> None:
    cores = {board.name: board for board in MODELLED_CORES}
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="for all the networks; default: photographs, or noise")
    add("--networks", nargs="+", choices=subjects.BUILDERS, help="these get random weights")
    add("--models", nargs="+", type=Path, default=[], help="float, pooled or converted files")
    add("--cores", nargs="+", choices=cores, default=list(cores))
    add("--terms", type=int, default=1, help="for float models")
    arguments = parser.parse_args(argv)
    names = arguments.networks or (() if arguments.models else _USUAL)
    found = [subjects.from_file(path, arguments.data) for path in arguments.models]
    found += [subjects.built(name, arguments.data) for name in names]
    pooled = [(each.name, each.pooled(64, arguments.terms), each.samples) for each in found]
    rows = [row(*each, cores[core]) for core in arguments.cores for each in pooled]
    headers = ["Core", "Network", "CMSIS-NN", "Our int8", "Pooled", "Speed-up", "-Os over -O2"]
    table = tabulate(rows, [*headers, "Estimate over meter", "Flash", "RAM"], "github", ".2f", ",")
    print(f"Millions of modelled cycles, or of instructions on RISC-V and the M55\n\n{table}")


if __name__ == "__main__":
    main()
