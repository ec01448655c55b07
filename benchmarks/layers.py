"""Modelled cycles per multiply-add of single layers: CMSIS-NN and the four kernels, side by side.

python -m benchmarks.layers
"""

import argparse
import dataclasses
import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from tabulate import tabulate

from benchmarks import cmsis, harness
from benchmarks.synthetic import PooledLayer, cube_pool, pooled_layer, random_inputs, random_pool
from wp_convert.lower.cost import best_schedule
from wp_convert.targets import F207, TARGETS, Board
from wp_graph.graph import Graph
from wp_graph.pooling.terms import COEFFICIENTS
from wp_graph.window import Window
from wp_graph.wp_conv.conv import KERNELS
from wp_graph.wp_conv.pool import Pool

LAYERS = [
    Window.over((side, side, n), n, (3, 3)) for side, n in ((32, 16), (16, 32), (16, 64), (8, 128))
]
POOLS: dict[str, Callable[[np.random.Generator], Pool]] = {
    "cube": lambda _rng: cube_pool(),
    "k-means": random_pool,
    "unconstrained": partial(random_pool, limit=127, mirrored=False),
}


def scratch_budget(board: Board) -> int:
    return min(board.ram_bytes // 2, 32 << 10)


def scheduled(layer: PooledLayer, board: Board, kernel: str, bits: int) -> Graph:
    conv = dataclasses.replace(layer.conv, activation_bits=bits)
    return layer.graph(
        best_schedule(conv, board, scratch_budget(board), kernel), activation_bits=bits
    )


def compare(
    layer: PooledLayer, board: Board, variants: Sequence[tuple[str, int]]
) -> tuple[int, list[int]]:
    """CMSIS-NN's cycles, and ours for each kernel and width. At 8 bits the bytes must be equal."""
    inputs = random_inputs(np.random.default_rng(0), layer.twin)
    [baseline] = cmsis.measure([(layer.twin, inputs)], [board])[board]
    programs = [
        harness.standalone(scheduled(layer, board, *variant), inputs) for variant in variants
    ]
    results = harness.measure(programs, [board])[board]
    for (kernel, bits), result in zip(variants, results, strict=True):
        if bits == 8 and not np.array_equal(result.outputs[0], baseline.outputs[0]):
            raise SystemExit(f"{kernel} and CMSIS-NN disagree on {layer.conv.window}")
    return baseline.cycles, [result.cycles for result in results]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--board", choices=[n for n in TARGETS if "tflm" not in n], default=F207.name
    )
    board = TARGETS[parser.parse_args().board].board
    rows: list[list[Any]] = []
    for w, (name, pool_of) in itertools.product(LAYERS, POOLS.items()):
        rng = np.random.default_rng(0)
        variants = [(kernel, bits) for kernel in KERNELS for bits in (8, 4)]
        baseline, ours = compare(pooled_layer(rng, w, pool_of(rng)), board, variants)
        pairs = (np.reshape(ours, (-1, 2)) / w.multiply_adds).tolist()
        cells = (f"{a:.2f} / {b:.2f}" for a, b in pairs)
        rows.append([_name(w), name, baseline / w.multiply_adds, *cells])
    print(f"Modelled cycles per multiply-add on {board.name}, at 8 / 4 activation bits\n")
    print(tabulate(rows, ["Layer", "Pool", "CMSIS-NN", *KERNELS], "github", ".2f"))
    print("\nThe same for `tiled` and the cube pool, at 8 bits, by terms\n")
    rows = [[_name(w), *_by_terms(w, board)] for w in LAYERS]
    print(tabulate(rows, ["Layer", *map(str, COEFFICIENTS)], "github", ".2f"))


def _name(w: Window) -> str:
    return f"{w.in_height}x{w.in_width}, {w.channels} to {w.filters}"


def _by_terms(w: Window, board: Board) -> Iterator[float]:
    rng = np.random.default_rng(0)
    for coefficients in COEFFICIENTS.values():
        layer = pooled_layer(rng, w, cube_pool(), coefficients=coefficients)
        yield compare(layer, board, [("tiled", 8)])[1][0] / w.multiply_adds


if __name__ == "__main__":
    main()
