"""The processor time of planning deep, residual, wide and large networks, for host_time.py."""

import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from benchmarks import synthetic
from wp_convert.options import Options
from wp_convert.schedule.plan import make_plan
from wp_graph.graph import WP_CONV, Graph, Operator
from wp_graph.window import Window
from wp_graph.wp_conv.conv import PooledConv


def planning(_: Path) -> None:
    """Of 3x3 layers for a Cortex-M4, with the report's table of other amounts of RAM."""
    networks = {
        "50 convolutions": (32, [8] * 50, False),
        "500 convolutions": (32, [8] * 500, False),
        "50 convolutions, no two alike": (32, range(8, 58), False),
        "50 residual convolutions": (32, [8] * 50, True),
        "500 residual convolutions": (32, [8] * 500, True),
        "10 convolutions": (32, [16] * 10, False),
        "10 convolutions of 512 channels": (32, [512] * 10, False),
        "10 convolutions on 1,024 x 1,024 pixels": (1024, [16] * 10, False),
    }
    for name, shape in networks.items():
        graph, convs = _stack(*shape)
        start = time.process_time()
        make_plan(graph, convs, Options("cortex-m4"), "auto").ram_curve()
        print(f"Planning {name}: {time.process_time() - start:.1f} s of processor time", flush=True)


def _stack(
    side: int, widths: Sequence[int], is_residual: bool
) -> tuple[Graph, dict[Operator, PooledConv]]:
    rng, pool = np.random.default_rng(0), synthetic.cube_pool()
    x = skipped = image = synthetic.activation((side, side, widths[0]))
    operators, convs = [], {}
    for number, filters in enumerate(widths):
        window = Window.over(x.shape[1:], filters, (3, 3))
        twin, conv = synthetic.pooled_layer(rng, window, pool, coefficients=(2, 1))
        operators.append(op := Operator(WP_CONV, [x], twin.outputs[0]))
        convs[op], x = conv, op.output
        if is_residual and number % 2:
            total = synthetic.linear_output(
                "ADD", x, skipped, synthetic.activation(x.shape[1:], 0.07)
            )
            operators.append(Operator("ADD", [x, skipped], total))
            x = skipped = total
    return Graph([image], operators, [x]), convs
