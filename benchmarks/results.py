"""Plots the manual's table of trained networks, so that each figure is written in one place.

python -m benchmarks.results
"""

import itertools
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from benchmarks.harness import ROOT
from benchmarks.plots import save

PAGE = ROOT / "docs/reference/results.md"
BASELINE = "int8 on CMSIS-NN"
_HEADER = "| Network | Weights |"


class Result(NamedTuple):
    network: str
    weights: str
    accuracy: float
    million_cycles: float
    file_bytes: int


def read_results() -> list[Result]:
    _, _, *lines = PAGE.read_text().partition(_HEADER)[2].splitlines()
    results, network = [], ""
    for line in itertools.takewhile(bool, lines):
        cells = [cell.strip(" *") for cell in line.split("|")[1:-1]]
        network = cells[0] or network  # an empty cell repeats the last
        weights, accuracy, cycles, size = cells[1:5]
        figures = float(accuracy), float(cycles), int(size.replace(",", ""))
        results.append(Result(network, weights, *figures))
    return results


def accuracy_against_cycles(results: list[Result], path: Path) -> None:
    figure = Figure((7, 4), layout="constrained")
    axes = figure.subplots()
    for number, (_, rows) in enumerate(itertools.groupby(results, lambda result: result.network)):
        _draw_network(axes, list(rows), f"C{number}")
    axes.set(title="CIFAR-10", xscale="log")
    axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())
    axes.margins(0.15, 0.2)
    axes.grid(alpha=0.3)
    kinds = [
        Line2D([], [], color="grey", linestyle="", marker="o", label="Pooled"),
        Line2D([], [], color="grey", linestyle="", marker="s", fillstyle="none", label=BASELINE),
    ]
    axes.legend(handles=kinds, loc="lower right")
    figure.supxlabel("Modelled cycles on the F207, millions", fontsize="medium")
    figure.supylabel("Test accuracy, %", fontsize="medium")
    save(figure, path)


def _draw_network(axes: Axes, rows: list[Result], colour: str) -> None:
    rows = sorted(rows, key=lambda row: row.million_cycles)
    points = [(row.million_cycles, row.accuracy) for row in rows]
    axes.plot(*zip(*points, strict=True), color=colour, linewidth=0.8, linestyle=":")
    for row, point in zip(rows, points, strict=True):
        is_int8 = row.weights == BASELINE
        axes.plot(*point, "s" if is_int8 else "o", color=colour, mfc="white" if is_int8 else colour)
    axes.annotate(
        rows[0].network, points[-1], (5, 7), textcoords="offset points", ha="right", color=colour
    )


if __name__ == "__main__":
    accuracy_against_cycles(read_results(), PAGE.with_suffix(".svg"))
