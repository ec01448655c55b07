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
_HEADER = "| Data | Network | Weights |"


class Result(NamedTuple):
    data: str
    network: str
    weights: str
    accuracy: float
    million_cycles: float
    file_bytes: int


def read_results() -> list[Result]:
    _, _, *lines = PAGE.read_text().partition(_HEADER)[2].splitlines()
    results, data, network = [], "", ""
    for line in itertools.takewhile(bool, lines):
        cells = [cell.strip(" *") for cell in line.split("|")[1:-1]]
        data, network = cells[0] or data, cells[1] or network  # an empty cell repeats the last
        weights, accuracy, cycles, size = cells[2:6]
        figures = float(accuracy), float(cycles), int(size.replace(",", ""))
        results.append(Result(data, network, weights, *figures))
    return results


def accuracy_against_cycles(results: list[Result], path: Path) -> None:
    first, *others = dict.fromkeys(result.data for result in results)
    figure = Figure((9, 4.8), layout="constrained")
    panels = figure.subplot_mosaic([[first, data] for data in others], width_ratios=(2, 1))
    networks = dict.fromkeys(result.network for result in results)
    colours = {network: f"C{number}" for number, network in enumerate(networks)}
    for (data, network), rows in itertools.groupby(results, lambda result: result[:2]):
        _draw_network(panels[data], list(rows), colours[network])
    for data, axes in panels.items():
        axes.set(title=data, xscale="log")
        axes.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.margins(0.15, 0.2)
        low, high = axes.get_ylim()
        spare = max(3 - (high - low), 0) / 2  # a closer view would make noise look like a gap
        axes.set_ylim(low - spare, high + spare)
        axes.grid(alpha=0.3)
    kinds = [
        Line2D([], [], color="grey", linestyle="", marker="o", label="Pooled"),
        Line2D([], [], color="grey", linestyle="", marker="s", fillstyle="none", label=BASELINE),
    ]
    panels[first].legend(handles=kinds, loc="lower right")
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
