"""Our modelled time with flash, beside the best that MLPerf Tiny has measured on real boards.

python -m benchmarks.real_boards --resnet-8 FILE DATA --keywords FILE DATA --wake-words FILE DATA

Each FILE is what wp-convert made of MLPerf Tiny's model. DATA has its test samples, with labels.
"""

import argparse
from pathlib import Path

from tabulate import tabulate

import wp_runtime
from benchmarks.harness import ROOT
from wp_convert.targets import find_target
from wp_runtime.bare_core import build_library

_NETWORKS = ("resnet-8", "keywords", "wake-words")
# Our board, the real one, and its latency times its clock for each network. They are from
# mlcommons/tiny_results_v1.3 for the L4R5, and from v1.2 for the others.
_BOARDS = (
    ("nucleo_l4r5zi", "M4: ST on the same board", (19.9, 5.21, 10.7)),
    (ROOT / "examples/nucleo_h7a3zi_q.toml", "M7: ST on the same board", (11.4, 3.17, 6.67)),
    ("pico", "M0+: Bosch on a NUCLEO-G0B1RE", (97.4, 30.4, 90.5)),
)


def column(network: str, model: Path, data: Path) -> list[str]:
    if (accuracy := wp_runtime.run(model, data).accuracy) is None:
        raise SystemExit(f"{data} has no labels")
    cells = [f"{network}, {accuracy:.1%}"]
    for name, _, peers in _BOARDS:
        image = build_library(model.read_bytes(), find_target(name).board, flags=["-Os"])
        run = wp_runtime.run(model, data, on=name, limit=1, image=image).board
        if not run["matches_host"]:
            raise SystemExit(f"The outputs of {model} on {name} are not TFLM's")
        ours, theirs = run["cycles"] / 1e6, peers[_NETWORKS.index(network)]
        cells.append(f"**{ours:#.3g}** ({theirs}), {theirs / ours:.1f}\N{MULTIPLICATION SIGN}")
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in _NETWORKS:
        parser.add_argument(f"--{name}", dest=name, nargs=2, type=Path, metavar=("FILE", "DATA"))
    given = vars(parser.parse_args())
    columns = [
        ["Board", *(f"`{find_target(name).name}`" for name, _, _ in _BOARDS)],
        *(column(name, *paths) for name, paths in given.items() if paths),
        ["In brackets", *(peer for _, peer, _ in _BOARDS)],
    ]
    print("Millions of cycles: ours, modelled with flash (the real board's), and how much faster\n")
    print(tabulate(zip(*columns, strict=True), "firstrow", "github"))


if __name__ == "__main__":
    main()
