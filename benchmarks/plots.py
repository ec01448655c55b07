"""The two plots of the paper, for a 3x3 layer on a 16x16 map on the F207, with a k-means pool."""

from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure

from benchmarks.layers import compare
from benchmarks.synthetic import pooled_layer, random_pool
from wp_convert.targets import F207
from wp_graph.window import Window
from wp_graph.wp_conv.conv import KERNELS


def speed_against_bits(path: Path) -> None:
    widths = range(1, 9)
    speedups = _speedups(64, 64, [(kernel, bits) for bits in widths for kernel in KERNELS])
    _draw(
        path, "Activation bits (64 channels, 64 filters)", widths, speedups.reshape(len(widths), -1)
    )


def kernels_against_filters(path: Path) -> None:
    counts = range(32, 193, 32)
    speedups = [_speedups(32, filters, [(kernel, 8) for kernel in KERNELS]) for filters in counts]
    _draw(path, "Filters (32 channels, 8 bits)", counts, np.array(speedups))


def _speedups(channels: int, filters: int, variants: Sequence[tuple[str, int]]) -> np.ndarray:
    rng = np.random.default_rng(0)
    layer = pooled_layer(rng, Window.over((16, 16, channels), filters, (3, 3)), random_pool(rng))
    baseline, ours = compare(layer, F207, variants)
    return baseline / np.array(ours)


def _draw(path: Path, label: str, x: Sequence[int], speedups: np.ndarray) -> None:
    figure = Figure((5.2, 3.4), layout="constrained")
    axes = figure.add_subplot(xlabel=label, ylabel="Speed over CMSIS-NN, modelled", xticks=x)
    axes.plot(x, speedups, marker="o", label=KERNELS)
    axes.axhline(1, color="grey", linestyle="--", label="CMSIS-NN")
    axes.set_ylim(0)
    axes.grid(alpha=0.3)
    axes.legend()
    save(figure, path)


def save(figure: Figure, path: Path) -> None:
    """The same figure gives the same bytes, so that git shows only real changes."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "weight-pools"}):
        figure.savefig(path, metadata={"Date": None, "Creator": None})
