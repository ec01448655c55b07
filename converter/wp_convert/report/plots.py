"""The pictures of the web report, as SVG."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from wp_convert.report.text import RamChoice, Report, Tradeoff

BLUE, ORANGE, GREY, GRID = "#1766c2", "#d9590f", "#66717f", "#e3e7ec"
LINE_COLOURS = (BLUE, "#1a7f37", "#8250df", "#b58100", "#c62828", "#0f8b8d")
_LINE_POINTS = 1500
_LEFT, _RIGHT, _TOP, _BOTTOM = 70, 455, 30, 250
_ZERO_GAP = 28  # between the logarithmic axis and the row of losses that are too small for it
_MAX_DECADES, _LEAST_POWER = 5, -9
Axis = tuple[Callable[[float], float], list[float]]  # the place of a value, and the ticks


def tradeoff_plot(
    points: Sequence[Tradeoff], costs: Sequence[float], title: str, budget: float | None
) -> str:
    """Loss against cost. Choices differ in cost, so they lie apart even if none loses anything."""
    x, across = _linear_axis(costs)
    y, up = _logarithmic_axis([point.loss for point in points])
    parts = [
        '<text x="0" y="14" font-weight="bold">Expected loss</text>',
        _label((_LEFT + _RIGHT) / 2, _BOTTOM + 42, title, "middle"),
        *(_label(x(tick), _BOTTOM + 22, f"{tick:g}", "middle") for tick in across),
    ]
    for tick in up:
        parts += [f'<path d="M{_LEFT} {y(tick):.1f}H{_RIGHT}" stroke="{GRID}"/>']
        parts += [_label(_LEFT - 10, y(tick) + 4, f"{tick:g}" if tick else "about 0", "end")]
    ticks = [tick for tick in up if tick]
    if budget and ticks and ticks[0] <= budget <= ticks[-1]:
        line = f"M{_LEFT} {y(budget):.1f}H{_RIGHT}"
        parts += [f'<path d="{line}" stroke="{GREY}" stroke-dasharray="5 4"/>']
        parts += [_label(_RIGHT, y(budget) - 5, "budget", "end")]
    for point, cost in sorted(zip(points, costs, strict=True), key=lambda pair: pair[0].chosen):
        told = f"Loses {point.loss:.2g}, {point.file_bytes:,} bytes, {point.milliseconds:.3g} ms"
        parts.append(_dot(x(cost), y(point.loss), point.chosen, told))
    return f'<svg class="plot" role="img" viewBox="0 0 480 300">{"".join(parts)}</svg>'


def ram_plot(points: Sequence[RamChoice]) -> str:
    """Time against RAM. Each point's time holds up to the next, so the line goes in steps."""
    x, across = _linear_axis([point.ram_bytes / 1000 for point in points])
    most = max(point.milliseconds for point in points)
    place, up = _linear_axis([0, most])

    def y(milliseconds: float) -> float:
        return _BOTTOM - (place(milliseconds) - _LEFT) * (_BOTTOM - _TOP) / (_RIGHT - _LEFT)

    parts = [
        '<text x="0" y="14" font-weight="bold">Time, ms</text>',
        _label((_LEFT + _RIGHT) / 2, _BOTTOM + 42, "RAM, kB", "middle"),
        *(_label(x(tick), _BOTTOM + 22, f"{tick:g}", "middle") for tick in across),
    ]
    for tick in up:
        parts += [f'<path d="M{_LEFT} {y(tick):.1f}H{_RIGHT}" stroke="{GRID}"/>']
        parts += [_label(_LEFT - 10, y(tick) + 4, f"{tick:g}", "end")]
    spots = [(x(point.ram_bytes / 1000), y(point.milliseconds)) for point in points]
    line = "M{:.1f} {:.1f}".format(*spots[0]) + "".join(f"H{a:.1f}V{b:.1f}" for a, b in spots[1:])
    parts.append(f'<path d="{line}" fill="none" stroke="{BLUE}"/>')
    for point, (a, b) in sorted(zip(points, spots, strict=True), key=lambda pair: pair[0].chosen):
        told = f"{point.ram_bytes:,} bytes, {point.milliseconds:.3g} ms"
        parts.append(_dot(a, b, point.chosen, told))
    return f'<svg class="plot" role="img" viewBox="0 0 480 300">{"".join(parts)}</svg>'


def scores_plot(
    times: np.ndarray,
    unit: str,
    lines: Mapping[str, np.ndarray],
    threshold: float,
    marks: Sequence[tuple[float, float]],
) -> str:
    """Scores from 0 to 1 over time. Where there are many, a point is the highest of several."""
    x, across = _linear_axis([0, float(times[-1])])
    starts = np.arange(0, len(times), -(-len(times) // _LINE_POINTS))

    def y(score: float) -> float:
        return _BOTTOM - score * (_BOTTOM - _TOP)

    parts = [
        '<text x="0" y="14" font-weight="bold">Smoothed score</text>',
        _label((_LEFT + _RIGHT) / 2, _BOTTOM + 42, f"Time, {unit}", "middle"),
        *(_label(x(tick), _BOTTOM + 22, f"{tick:g}", "middle") for tick in across),
        *(_label(_LEFT - 10, y(tick) + 4, f"{tick:g}", "end") for tick in (0, threshold, 1)),
        f'<path d="M{_LEFT} {y(0)}H{_RIGHT}M{_LEFT} {y(1)}H{_RIGHT}" stroke="{GRID}"/>',
        f'<path d="M{_LEFT} {y(threshold):.1f}H{_RIGHT}" stroke="{GREY}" stroke-dasharray="5 4"/>',
    ]
    for row, ((name, scores), colour) in enumerate(zip(lines.items(), LINE_COLOURS, strict=False)):
        pairs = zip(times[starts], np.maximum.reduceat(scores, starts), strict=True)
        points = " ".join(f"{x(time):.1f},{y(score):.1f}" for time, score in pairs)
        parts.append(f'<polyline points="{points}" fill="none" stroke="{colour}"/>')
        parts.append(
            f'<text x="{_RIGHT + 12}" y="{_TOP + 18 * row + 4}" fill="{colour}">{name}</text>'
        )
    parts += [_dot(x(time), y(score), True, f"{time:g} {unit}") for time, score in marks]
    return f'<svg class="plot" role="img" viewBox="0 0 580 300">{"".join(parts)}</svg>'


def _dot(x: float, y: float, is_chosen: bool, told: str) -> str:
    look = f'r="6" fill="{ORANGE}"' if is_chosen else f'r="3.5" fill="{BLUE}"'
    return f'<circle cx="{x:.1f}" cy="{y:.1f}" {look}><title>{told}</title></circle>'


def pool_picture(report: Report) -> str:
    largest, busiest = max(abs(w) for v in report.pool for w in v) or 1, max(report.pool_use)
    shapes, height = [], report.group_size
    for x, (vector, use) in enumerate(zip(report.pool, report.pool_use, strict=True)):
        cells = "".join(
            f'<rect x="{x}" y="{y}" width=".92" height=".92" opacity="{abs(w) / largest:.2f}" '
            f'fill="{BLUE if w > 0 else ORANGE}"/>'
            for y, w in enumerate(vector)
        )
        bar = (
            f'<rect x="{x}" y="{height + 1}" width=".92" height="{6 * use / busiest:.2f}" '
            f'fill="{GREY}"/>'
        )
        shapes.append(f"<g><title>{x}: {vector}, used {use:,} times</title>{cells}{bar}</g>")
    return f'<svg role="img" viewBox="0 0 {report.pool_size} {height + 7}">{"".join(shapes)}</svg>'


def _label(x: float, y: float, text: str, anchor: str) -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{text}</text>'


def _linear_axis(values: Sequence[float]) -> Axis:
    span = max(values) - min(values) or abs(values[0]) / 2 or 1
    unit = 10.0 ** math.floor(math.log10(span / 5))
    step = unit * next(size for size in (1, 2, 5, 10, 20) if span <= 5 * size * unit)
    first = math.floor(min(values) / step)
    last = max(math.ceil(max(values) / step), first + 1)

    def place(value: float) -> float:
        return _LEFT + (_RIGHT - _LEFT) * (value / step - first) / (last - first)

    return place, [number * step for number in range(first, last + 1)]


def _logarithmic_axis(values: Sequence[float]) -> Axis:
    """Over the decades that the values fill. Those far below the rest get a row of their own."""
    logs = [math.log10(value) for value in values if 10.0**_LEAST_POWER < value < math.inf]
    if not logs:
        return lambda value: (_TOP + _BOTTOM) / 2, [0.0]
    high = math.floor(max(logs)) + 1
    low = math.floor(min(log for log in logs if log >= high - _MAX_DECADES))
    has_zero = any(value < 10.0**low for value in values)
    bottom = _BOTTOM - _ZERO_GAP * has_zero

    def place(value: float) -> float:
        if value < 10.0**low:
            return _BOTTOM
        return bottom - (bottom - _TOP) * (min(math.log10(value), high) - low) / (high - low)

    sizes = (1, 3) if high - low <= 3 else (1,)
    ticks = [size * 10.0**power for power in range(low, high) for size in sizes]
    return place, [0.0] * has_zero + ticks + [10.0**high]
