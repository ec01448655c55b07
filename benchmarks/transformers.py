"""A transformer of the keyword transformer KWT-1's shape, with random weights, on the Cortex-M4.

python -m benchmarks.transformers
"""

import numpy as np
from tabulate import tabulate

import wp_convert
import wp_runtime
from benchmarks import cmsis, harness, synthetic
from wp_graph.builder import Builder, float_tensor
from wp_graph.graph import Graph, Tensor
from wp_graph.passes.calibration import calibrate
from wp_graph.pooling.layers import Request, can_pool, pool_for, roughly_pooled
from wp_graph.pooling.settings import PoolSettings
from wp_graph.pooling.terms import COEFFICIENTS
from wp_graph.window import Window

_TOKENS, _FEATURES, _WIDTH, _HIDDEN, _BLOCKS, _CLASSES = 99, 40, 64, 256, 12, 12
_TERMS = COEFFICIENTS[3]


def network(rng: np.random.Generator) -> Graph:
    b, given = Builder(), float_tensor("features", (_TOKENS - 1, _FEATURES))

    def dense(x: Tensor, units: int) -> Tensor:
        b.layer = b.name = f"dense{len(b.operators)}"
        weights = rng.normal(0, x.shape[-1] ** -0.5, (units, x.shape[-1]))
        return b.filters("FULLY_CONNECTED", x, weights, 0.0, KeepNumDims=True)

    def added(x: Tensor, y: Tensor) -> Tensor:
        y = b.normalization(b.add("ADD", [x, y]), 1e-6, 0, True)
        return b.affine(y, rng.normal(1, 0.1, _WIDTH), rng.normal(0, 0.1, _WIDTH))

    x = b.borders("PAD", dense(given, _WIDTH), [(1, 0)])
    positions = rng.normal(size=x.size)  # and the class token
    x = b.add("RESHAPE", [b.affine(b.add("RESHAPE", [x], (1, x.size)), 1.0, positions)], x.shape)
    for _ in range(_BLOCKS):
        y = b.add("ATTENTION", [dense(x, _WIDTH) for _ in "qkv"], Heads=1, Scale=_WIDTH**-0.5)
        x = added(x, dense(y, _WIDTH))
        x = added(x, dense(b.add("GELU", [dense(x, _HIDDEN)]), _WIDTH))
    y = dense(b.sliced(x, [range(1), range(_WIDTH)]), _CLASSES)
    return b.finish([given], [y], ["scores"])


def cmsis_cycles(rng: np.random.Generator) -> list[int]:
    """Of the dense layers, and of attention's products, all as 1x1 convolutions."""
    dense = {(_WIDTH, _WIDTH): 4 * _BLOCKS, (_FEATURES, _WIDTH): 1}
    dense |= {(_WIDTH, _HIDDEN): _BLOCKS, (_HIDDEN, _WIDTH): _BLOCKS}
    products = {(_WIDTH, _TOKENS): _BLOCKS, (_TOKENS, _WIDTH): _BLOCKS}

    def cycles(depth: int, units: int) -> int:
        w = Window.over((1, _TOKENS, depth), units, (1, 1))
        layer = synthetic.weighted_layer(rng, w, zero_points=(3, 5), fused=0)
        found = cmsis.measure([(layer, synthetic.random_inputs(rng, layer))], [harness.M4])
        return sum(found[harness.M4][0].laps.values())

    return [sum(n * cycles(*sizes) for sizes, n in each.items()) for each in (dense, products)]


def main() -> None:
    graph = network(rng := np.random.default_rng(0))
    pool = pool_for(graph, [op.layer for op in graph.operators], PoolSettings(), _TERMS)
    graph.operators = [
        roughly_pooled(op, pool, Request(_TERMS)) if can_pool(op) else op for op in graph.operators
    ]
    calibrate(graph, [x := rng.normal(size=(8, *graph.inputs[0].sample_shape))])
    rows = []
    for flash in (None, 300 << 10):
        conversion = wp_convert.convert(graph, board=harness.M4.name, ram=64 << 10, flash=flash)
        cycles = wp_runtime.run(conversion.model, x[:1], on=harness.M4.name).board["cycles"]
        rows.append([flash, cycles, conversion.report.flash_bytes, conversion.report.ram_bytes])
    print(tabulate(rows, ["--flash", "cycles", "flash", "RAM"], "pipe", intfmt=","))
    print("CMSIS-NN: {:,} in dense layers, {:,} in attention's products".format(*cmsis_cycles(rng)))


if __name__ == "__main__":
    main()
