"""The report as one self-contained web page."""

import math
from html import escape

from wp_convert.report import LayerReport, Report, Tradeoff

_STYLE = """
body { font: 15px system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; width: 100% }
th, td { padding: .25em .6em; text-align: left; border-bottom: 1px solid #e3e7ec }
td:first-child { min-width: 10em; overflow-wrap: anywhere }
.bar { min-width: 9em; text-align: right; padding: .1em .4em; font-variant-numeric: tabular-nums;
       background: linear-gradient(to right, #a9cdf5 var(--share), #f1f4f8 var(--share)) }
svg { width: 100%; max-height: 22em }
.plot { width: 32em; max-width: 100%; font-size: 12px }
"""


def html_report(report: Report, title: str = "model") -> str:
    summary = "".join(f"<p>{escape(line)}</p>" for line in (*report.summary(), *report.findings))
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
        f"<h1>{escape(title)}</h1>{summary}{_limits(report)}{_tradeoffs(report)}"
        f"{_layers(report)}{_pool(report) if report.pool else ''}</html>"
    )


def _bar(value: int | None, whole: int, suffix: str = "") -> str:
    if not value:
        return "<td></td>"
    return f'<td><div class="bar" style="--share:{value / whole:.1%}">{value:,}{suffix}</div></td>'


def _limits(report: Report) -> str:
    rows = "".join(
        f"<tr><th>{name}</th>{_bar(used, limit, f' of {limit:,} bytes')}</tr>"
        for name, used, limit in (
            ("Flash", report.flash_bytes, report.board_flash_bytes),
            ("RAM", report.ram_bytes, report.board_ram_bytes),
        )
        if limit
    )
    return rows and f"<h2>On {report.board}</h2><table>{rows}</table>"


def _tradeoffs(report: Report) -> str:
    if not (points := report.tradeoffs):
        return ""
    return (
        "<h2>Other budgets</h2><p>What other choices of terms should give. The orange point is "
        "this model. The others are estimates, scaled from its loss, for the same training. "
        f"Times are modelled, on {report.board or 'nucleo_f207zg'}.</p>"
        + _plot(points, [point.file_bytes / 1000 for point in points], "File, kB")
        + _plot(points, [point.milliseconds for point in points], "Time, ms")
    )


def _plot(points: list[Tradeoff], values: list[float], title: str) -> str:
    """`values` against the loss, which is on a logarithmic axis."""
    logs = [math.log10(max(point.loss, 0.01)) for point in points]
    low, high = math.floor(min(logs)), math.floor(max(logs)) + 1
    unit = 10 ** math.floor(math.log10(max(*values, 1e-3)))
    unit *= next(size for size in (0.2, 0.5, 1, 2) if max(values) <= 5 * size * unit)

    def x(log: float) -> float:
        return round(50 + 410 * (log - low) / (high - low), 1)

    def y(value: float) -> float:
        return round(250 - 44 * value / unit, 1)

    parts = ['<text x="50" y="14" font-weight="bold">' + title + "</text>"]
    parts += ['<text x="255" y="290" text-anchor="middle">Budget, in points</text>']
    for value in (unit * step for step in range(6)):
        parts += [f'<path d="M50 {y(value)}H460" stroke="#e3e7ec"/>']
        parts += [f'<text x="44" y="{y(value) + 4}" text-anchor="end">{value:g}</text>']
    for tick in [size * 10.0**power for power in range(low, high) for size in (1, 3)] + [10**high]:
        parts += [f'<text x="{x(math.log10(tick))}" y="268" text-anchor="middle">{tick:g}</text>']
    places = [(x(log), y(value)) for log, value in zip(logs, values, strict=True)]
    line = " ".join(f"{across},{down}" for across, down in sorted(places))
    parts += [f'<polyline points="{line}" fill="none" stroke="#a9cdf5" stroke-width="2"/>']
    for point, (across, down) in zip(points, places, strict=True):
        look = 'r="6" fill="#d9590f"' if point.chosen else 'r="3" fill="#1766c2"'
        told = f"{point.loss:.2f} points, {point.file_bytes:,} bytes, {point.milliseconds:.1f} ms"
        parts += [f'<circle cx="{across}" cy="{down}" {look}><title>{told}</title></circle>']
    return f'<svg class="plot" role="img" viewBox="0 0 480 300">{"".join(parts)}</svg>'


def _layers(report: Report) -> str:
    most_flash = max(layer.bytes_after for layer in report.layers)
    most_cycles = max(layer.cycles or 0 for layer in report.layers)
    ram = report.board_ram_bytes or max(layer.ram_bytes for layer in report.layers)

    def row(layer: LayerReport) -> str:
        texts = (
            layer.name,
            layer.op,
            layer.verdict,
            layer.terms or "",
            layer.kernel,
            layer.activation_bits,
        )
        bars = _bar(layer.bytes_after, most_flash) + _bar(layer.ram_bytes, ram)
        bars += _bar(layer.cycles, most_cycles) if report.board else ""
        return f"<tr>{''.join(f'<td>{escape(str(text))}</td>' for text in texts)}{bars}</tr>"

    heads = ["Layer", "Op", "Pooled", "Terms", "Kernel", "Bits", "Flash bytes"]
    heads += [f"RAM bytes, of {ram:,}"]
    heads += ["Estimated cycles"] if report.board else []
    return (
        f"<h2>Layers</h2><table><tr>{''.join(f'<th>{head}</th>' for head in heads)}</tr>"
        f"{''.join(map(row, report.layers))}</table>"
    )


def _pool(report: Report) -> str:
    largest, busiest = max(abs(w) for v in report.pool for w in v) or 1, max(report.pool_use)
    shapes, height = [], report.group_size
    for x, (vector, use) in enumerate(zip(report.pool, report.pool_use, strict=True)):
        cells = "".join(
            f'<rect x="{x}" y="{y}" width=".92" height=".92" opacity="{abs(w) / largest:.2f}" '
            f'fill="{"#1766c2" if w > 0 else "#d9590f"}"/>'
            for y, w in enumerate(vector)
        )
        bar = (
            f'<rect x="{x}" y="{height + 1}" width=".92" height="{6 * use / busiest:.2f}" '
            'fill="#66717f"/>'
        )
        shapes.append(f"<g><title>{x}: {vector}, used {use:,} times</title>{cells}{bar}</g>")
    return (
        "<h2>The pool</h2><p>A column is a vector: blue is positive and orange negative. The bar "
        f"below it shows how often it is used, up to {busiest:,} times.</p>"
        f'<svg role="img" viewBox="0 0 {report.pool_size} {height + 7}">{"".join(shapes)}</svg>'
    )
