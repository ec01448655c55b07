"""The report as one self-contained web page."""

from html import escape

from wp_convert.report import LayerReport, Report

_STYLE = """
body { font: 15px system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em }
table { border-collapse: collapse; width: 100% }
th, td { padding: .25em .6em; text-align: left; border-bottom: 1px solid #e3e7ec }
td:first-child { min-width: 10em; overflow-wrap: anywhere }
.bar { min-width: 9em; text-align: right; padding: .1em .4em; font-variant-numeric: tabular-nums;
       background: linear-gradient(to right, #a9cdf5 var(--share), #f1f4f8 var(--share)) }
svg { width: 100%; max-height: 22em }
"""


def html_report(report: Report, title: str = "model") -> str:
    summary = "".join(f"<p>{escape(line)}</p>" for line in report.summary())
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
        f"<h1>{escape(title)}</h1>{summary}{_limits(report)}{_layers(report)}{_pool(report)}</html>"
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


def _layers(report: Report) -> str:
    most_flash = max(layer.bytes_after for layer in report.layers)
    most_cycles = max(layer.cycles or 0 for layer in report.layers)
    ram = report.board_ram_bytes or max(layer.ram_bytes for layer in report.layers)

    def row(layer: LayerReport) -> str:
        texts = (layer.name, layer.op, layer.verdict, layer.kernel, str(layer.activation_bits))
        bars = _bar(layer.bytes_after, most_flash) + _bar(layer.ram_bytes, ram)
        bars += _bar(layer.cycles, most_cycles) if report.board else ""
        return f"<tr>{''.join(f'<td>{escape(text)}</td>' for text in texts)}{bars}</tr>"

    heads = ["Layer", "Op", "Pooled", "Kernel", "Bits", "Flash bytes", f"RAM bytes, of {ram:,}"]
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
