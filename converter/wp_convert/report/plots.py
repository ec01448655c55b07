"""The plots of the web pages, as inline SVG."""

import io
import math
import re
import warnings
from collections.abc import Mapping, Sequence

import numpy as np
from markupsafe import Markup
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wp_convert.report.numbers import RamChoice, Tradeoff

_BLUE, _ORANGE, _GREY = "#1766c2", "#d9590f", "#66717f"
_LINE_POINTS = 1500
_MAX_DECADES, _LEAST_LOSS = 5, 1e-9
_SETTINGS = {
    "axes.grid": True,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "grid.color": "#e3e7ec",
    "svg.fonttype": "none",  # text stays text, in the browser's fonts
    "svg.hashsalt": "",  # so that the bytes repeat
    "text.parse_math": False,  # a class's name may hold a $
}
_styled = style.context(_SETTINGS, after_reset=True)


@_styled
def tradeoff_plot(points: Sequence[Tradeoff], cost: str, label: str, budget: float | None) -> str:
    """Loss against the field `cost`. Losses that are far below the rest lie at about 0."""
    axes = _axes(label, "Expected loss")
    losses = np.array([point.loss for point in points])
    shown = losses[np.isfinite(losses) & (losses > _LEAST_LOSS)]
    if len(shown):
        least = shown[shown > shown.max() / 10**_MAX_DECADES].min()
        axes.set_yscale("symlog", linthresh=10 ** math.floor(math.log10(least)), linscale=0.5)
        axes.yaxis.set_major_formatter("{x:g}")
        if budget and budget < 10 * shown.max():
            axes.axhline(budget, color=_GREY, linestyle="--", label="budget")
            axes.legend()
    for point in points:
        _dot(axes, getattr(point, cost), point.loss, point.chosen)
    return _svg(axes)


@_styled
def ram_plot(points: Sequence[RamChoice]) -> str:
    """Time against RAM. Each point's time holds up to the next, so the line goes in steps."""
    axes = _axes("RAM, bytes", "Time, ms")
    times = [point.milliseconds for point in points]
    axes.step([point.ram_bytes for point in points], times, where="post", color=_BLUE)
    axes.set_ylim(0, 1.1 * max(times))
    for point in points:
        _dot(axes, point.ram_bytes, point.milliseconds, point.chosen)
    return _svg(axes)


@_styled
def scores_plot(
    times: np.ndarray,
    unit: str,
    scores: Mapping[str, np.ndarray],
    threshold: float,
    marks: Sequence[tuple[float, float]],
) -> str:
    """Scores from 0 to 1 over time. Where there are many, a point is the highest of several."""
    axes = _axes(f"Time, {unit}", "Smoothed score")
    starts = np.arange(0, len(times), math.ceil(len(times) / _LINE_POINTS))
    peaks = np.maximum.reduceat(np.column_stack(list(scores.values())), starts)
    lines = axes.plot(times[starts], peaks, linewidth=1)
    axes.legend(lines, list(scores), loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    axes.axhline(threshold, color=_GREY, linestyle="--")
    axes.plot(*np.reshape(marks, (-1, 2)).T, "o", color="black", gid="points")
    axes.set_ylim(-0.03, 1.03)
    return _svg(axes)


def _axes(x_label: str, y_label: str) -> Axes:
    axes = Figure(figsize=(6.4, 3.6)).add_subplot(xlabel=x_label, ylabel=y_label)
    axes.xaxis.set_major_formatter("{x:,.8g}")
    return axes


def _dot(axes: Axes, x: float, y: float, is_chosen: bool) -> None:
    color, size, order = (_ORANGE, 9, 4) if is_chosen else (_BLUE, 5, 3)
    axes.plot(x, y, "o", color=color, markersize=size, zorder=order, gid="points")


def _svg(axes: Axes) -> str:
    """Without what only a file of its own needs: the prologue, the metadata and the namespaces."""
    figure = axes.figure
    assert isinstance(figure, Figure)
    file = io.StringIO()
    metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    with warnings.catch_warnings(action="ignore"):  # of glyphs that only matplotlib's font lacks
        figure.savefig(file, format="svg", metadata=metadata, bbox_inches="tight")
    attributes, _, body = file.getvalue().partition("<svg")[2].partition(">")
    attributes = re.sub(r' xmlns\S*="[^"]*"', "", attributes)
    return Markup(f'<svg class="plot" role="img"{attributes}>{body}')
