"""The plots of the web pages, as inline SVG."""

import io
import math
import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wp_common.anomalies import Scores
from wp_convert.report.numbers import RamChoice, Tradeoff

_BLUE, _ORANGE, _GREY = "#1766c2", "#d9590f", "#66717f"
_PALE, _GREEN = "#8dbcf0", "#1a7f37"
_MARKERS = {"detection": "ko", "miss": "rx", "false alarm": "k^"}
_LINE_POINTS, _MANY_MARKS = 1500, 200
_MAX_DECADES, _LEAST_LOSS = 5, 1e-9
_SETTINGS = {
    "axes.axisbelow": True,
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
def scores_plot(timeline: Any, scores: Mapping[str, np.ndarray], marks: Sequence[Any]) -> str:
    """A lane for each class. What grows with the recording is drawn in pixels, to stay small."""
    axes = _axes(f"Time, {timeline.unit}", "", (11, 1 + 0.5 * len(scores) + 1 / len(scores)))
    floors = {name: -1.4 * lane for lane, name in enumerate(scores)}
    starts = np.arange(0, len(timeline.times), math.ceil(len(timeline.times) / _LINE_POINTS))
    for name, floor in floors.items():
        peaks = floor + np.maximum.reduceat(scores[name], starts)
        axes.fill_between(
            timeline.times[starts], floor, peaks, color=_PALE, lw=0.5, rasterized=True
        )
        axes.axhline(floor + timeline.threshold, color=_GREY, linestyle="--", linewidth=0.6)
        spans = [(start, end - start) for start, end, label in timeline.events if label == name]
        axes.broken_barh(spans, (floor - 0.17, 0.12), color=_GREEN, lw=0.5, rasterized=True)
    for kind, marker in _MARKERS.items():
        shown = [mark for mark in marks if mark.kind == kind and mark.name in floors]
        if points := [(mark.time, floors[mark.name] + mark.score) for mark in shown]:
            are_many = len(points) > _MANY_MARKS
            looks: dict[str, Any] = {"markersize": 2.5 if are_many else 5, "rasterized": are_many}
            axes.plot(*np.transpose(points), marker, label=kind, gid="points", **looks)
            axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    axes.set_yticks([floor + 0.5 for floor in floors.values()], [*floors])
    axes.grid(False, axis="y")
    axes.margins(0.005, 0.03)
    return _svg(axes)


@_styled
def sweep_plot(sweep: Sequence[tuple[float, int, int, float]], threshold: float) -> str:
    axes = _axes("Threshold", "Mistakes")
    thresholds, misses, alarms, _ = np.transpose(sweep)
    axes.plot(thresholds, misses, _MARKERS["miss"] + "-", label="misses")
    axes.plot(thresholds, alarms, _MARKERS["false alarm"] + "-", label="false alarms")
    axes.axvline(threshold, color=_GREY, linestyle="--")
    axes.set_yscale("symlog", linthresh=1, linscale=0.3)
    axes.yaxis.set_major_formatter("{x:,g}")
    axes.set_ylim(-0.2, 2 * max(*misses, *alarms, 1))
    axes.legend()
    return _svg(axes)


@_styled
def anomaly_plot(scores: Scores) -> str:
    axes = _axes("Threshold", "Samples above it, %")
    shares = np.linspace(0, 100, 201)
    for label, rows in (("normal", ~scores.is_fault), ("faults", scores.is_fault)):
        if rows.any():
            before, after = (np.percentile(each[rows], 100 - shares) for each in scores[:2])
            axes.plot(after, shares, label=label)
            axes.plot(before, shares, "k--", linewidth=0.8)
    axes.axvline(scores.threshold, color=_GREY, label=f"threshold, {scores.threshold:.4g}")
    if scores.before.max() > 30 * scores.before.min() > 0:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    axes.legend()
    return _svg(axes)


def _axes(x_label: str, y_label: str, inches: tuple[float, float] = (6.4, 3.6)) -> Axes:
    axes = Figure(figsize=inches, dpi=130).add_subplot(xlabel=x_label, ylabel=y_label)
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
