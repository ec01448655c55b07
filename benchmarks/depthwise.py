"""Depthwise layers against CMSIS-NN's, on a seeded sweep of shapes.

python -m benchmarks.depthwise
"""

import argparse

import numpy as np
from tabulate import tabulate

from benchmarks import cmsis, harness
from benchmarks.synthetic import random_inputs, weighted_layer
from wp_convert.lower.cost import cycles_of
from wp_convert.lower.steps import step_of
from wp_convert.targets import F103, F207
from wp_graph.window import Window

_MAX_VALUES = 40_000  # of an input, which both runtimes' RAM must hold


def random_shape(rng: np.random.Generator) -> Window:
    while True:
        height, width = (
            int(rng.choice([2, 3, 4, 5, 6, 7, 10, 12, 16, 20, 25, 48])) for _ in range(2)
        )
        channels = int(rng.choice([8, 12, 16, 24, 32, 40, 64, 88, 128, 256]))
        size, stride = int(rng.choice([3, 3, 5])), int(rng.choice([1, 1, 2]))
        if height * width * channels <= _MAX_VALUES:
            return Window.over((height, width, channels), channels, (size, size), (stride, stride))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=100)
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    windows = [random_shape(rng) for _ in range(arguments.count)]
    graphs = [weighted_layer(rng, w, "DEPTHWISE_CONV_2D") for w in windows]
    inputs = [random_inputs(rng, graph) for graph in graphs]
    steps = [step_of(graph.operators[0]) for graph in graphs]
    measured = harness.measure(list(map(harness.standalone, graphs, inputs)), (F207, F103))
    for board, baselines in cmsis.measure(
        list(zip(graphs, inputs, strict=True)), (F207, F103)
    ).items():
        rows = []
        for w, step, theirs, ours in zip(windows, steps, baselines, measured[board], strict=True):
            if not np.array_equal(ours.outputs[0], theirs.outputs[0]):
                raise SystemExit(f"We and CMSIS-NN disagree on {w}")
            kind = f"{w.height}x{w.width}/{w.stride_x}"
            ratios = theirs.cycles / ours.cycles, cycles_of(step.events, board) / ours.cycles
            each = ours.cycles / (w.pixels * w.filters)
            rows.append((kind, "x".join(map(str, w[:3])), step.calls[0].function, each, *ratios))
        headers = [
            "Window",
            "Input",
            "Kernel",
            "Cycles an output",
            "Speed-up",
            "Estimate over meter",
        ]
        print(f"Modelled, on {board.name}\n\n{tabulate(sorted(rows), headers, floatfmt='.2f')}\n")
        for kind in sorted({row[0] for row in rows}):
            gains = [row[4] for row in rows if row[0] == kind]
            print(f"{kind}: at least {min(gains):.2f}x, and a median of {np.median(gains):.2f}x")
        print(f"The estimate is within {max(abs(row[5] - 1) for row in rows):.1%} of the meter.\n")


if __name__ == "__main__":
    main()
