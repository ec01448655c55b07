"""Checks `--kernel auto` and the cost model on a seeded sweep of layer shapes.

python -m benchmarks.auto
"""

import argparse
from functools import partial
from typing import Any

import numpy as np
from tabulate import tabulate

from benchmarks import cmsis, harness
from benchmarks.layers import scheduled
from benchmarks.synthetic import cube_pool, pooled_layer, random_inputs, random_pool
from wp_convert.lower.cost import cycles_of
from wp_convert.lower.kernel_model import count_events
from wp_convert.targets import F103, F207
from wp_graph.pooling.terms import COEFFICIENTS, largest_entry
from wp_graph.window import Window
from wp_graph.wp_conv.conv import KERNELS
from wp_graph.wp_conv.graphs import decode_convs

_MAX_WORK = 4_000_000  # multiply-adds


def random_shape(rng: np.random.Generator) -> Window:
    while True:
        image = [
            int(rng.choice(sides))
            for sides in ([1, 2, 4, 7, 8, 14, 16, 27], [1, 2, 4, 5, 8, 16, 21, 32])
        ]
        channels, filters = (
            int(rng.choice([8, 12, 16, 24, 32, 40, 64, 88, 128])) for _ in range(2)
        )
        size, stride = int(rng.choice([1, 1, 3, 3, 3, 5])), int(rng.choice([1, 1, 1, 2]))
        w = Window.over((*image, channels), filters, (size, size), (stride, stride))
        if w.multiply_adds < _MAX_WORK:
            return w


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--count", type=int, default=50)
    parser.add_argument("--terms", type=int, choices=COEFFICIENTS, default=1)
    parser.add_argument("--no-sparse", action="store_true")
    arguments = parser.parse_args()
    rng = np.random.default_rng(arguments.seed)
    coefficients = COEFFICIENTS[arguments.terms]
    pool_of = partial(random_pool, limit=min(10, largest_entry(coefficients)))
    pools = (pool_of(rng) if arguments.no_sparse else cube_pool() for _ in range(arguments.count))
    layers = [pooled_layer(rng, random_shape(rng), p, coefficients=coefficients) for p in pools]
    inputs = [random_inputs(rng, layer.twin) for layer in layers]
    twins = [(layer.twin, x) for layer, x in zip(layers, inputs, strict=True)]
    for board, baselines in cmsis.measure(twins, (F207, F103)).items():
        graphs = [
            [scheduled(layer, board, kernel, 8) for kernel in ("auto", *KERNELS)]
            for layer in layers
        ]
        programs = [
            harness.standalone(graph, x)
            for row, x in zip(graphs, inputs, strict=True)
            for graph in row
        ]
        cycles = np.reshape(
            [each.cycles for each in harness.measure(programs, [board])[board]], (len(layers), -1)
        )
        rows: list[list[Any]] = []
        for (chosen, *_), (auto, *others), baseline in zip(graphs, cycles, baselines, strict=True):
            [conv] = decode_convs(chosen).values()
            w, estimate = conv.window, cycles_of(count_events(conv, conv.schedule), board)
            shape = f"{w.in_height}x{w.in_width}x{w.channels}, {w.height}x{w.width}/{w.stride_x}"
            rows.append(
                [
                    shape,
                    w.filters,
                    conv.schedule.kernel,
                    auto / min(others),
                    estimate / auto,
                    baseline.cycles / auto,
                ]
            )
        headers = ["Layer", "Filters", "auto", "Over the best", "Estimate over meter", "Speed-up"]
        print(tabulate(rows, headers, floatfmt=".2f"))
        print(
            f"{board.name}: auto is within {max(row[3] for row in rows) - 1:.1%} of the best "
            "kernel, the "
            f"estimate within {max(abs(row[4] - 1) for row in rows):.1%} of the meter, and with "
            "16 or "
            f"more filters at least {min(row[5] for row in rows if row[1] >= 16):.2f}x CMSIS-NN's "
            "speed.\n"
        )


if __name__ == "__main__":
    main()
