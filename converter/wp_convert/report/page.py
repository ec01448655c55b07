"""The report as one self-contained web page."""

from collections.abc import Iterable, Sequence
from html import escape
from typing import Protocol

from wp_common.losses import ClassLoss, Objects
from wp_common.verdict import Verdict
from wp_convert.report.plots import pool_picture, ram_plot, tradeoff_plot
from wp_convert.report.text import LayerReport, Report
from wp_convert.targets import F207

_STYLE = """
body { font: 15px system-ui, sans-serif; max-width: 70em; margin: 2em auto; padding: 0 1em;
       overflow-wrap: break-word }
table { border-collapse: collapse; width: 100% }
th, td { padding: .25em .6em; text-align: left; border-bottom: 1px solid #e3e7ec }
td:first-child { min-width: 10em; overflow-wrap: anywhere }
.wide { overflow-x: auto }
.bar { min-width: 9em; text-align: right; padding: .1em .4em; font-variant-numeric: tabular-nums;
       background: linear-gradient(to right, #a9cdf5 var(--share), #f1f4f8 var(--share)) }
svg { width: 100%; max-height: 22em }
.plot { width: 40em; max-width: 100%; max-height: none; font-size: 12px }
.verdict { padding: .1em 1em; border-left: .4em solid #66717f; background: #f1f4f8 }
.verdict h2 { margin: .5em 0 }
.within { border-color: #1a7f37; background: #e6f6ea }
.unproven { border-color: #b58100; background: #fff6d9 }
.over { border-color: #c62828; background: #fdeaea }
.figures { display: flex; flex-wrap: wrap; gap: .8em; margin: .8em 0 }
.figures div { flex: 1 1 10em; padding: .7em 1em; border: 1px solid #e3e7ec }
.figures b { display: block; font-size: 1.6em }
small { color: #55606d }
li { margin: .4em 0 }
"""
_OPEN_CLASSES = 40  # a longer table is folded away


class Outcome(Protocol):
    """What the page reads of a `wp_compress.Compressed`."""

    verdict: Verdict | None
    accuracy_before: float | None
    accuracy: float | None
    output_error: float
    classes: list[ClassLoss]
    objects: Objects | None
    summary: str


def html_report(
    report: Report,
    title: str = "model",
    outcome: Outcome | None = None,
    warnings: Sequence[str] = (),
) -> str:
    """`outcome` is what `wp_compress.compress` returned. Without it the page has no accuracy."""
    verdict = outcome.verdict if outcome else None
    sections = (
        _verdict(outcome),
        _figures([*_accuracy_figures(outcome), *_cost_figures(report)]),
        _warnings([*warnings, *report.findings]),
        _accuracy(outcome, report.class_names) if outcome else "",
        f"<h2>Size and speed</h2>{_paragraphs(report.summary())}{_limits(report)}",
        _other_ram(report),
        _tradeoffs(report, verdict),
        _layers(report),
        _pool(report) if report.pool else "",
    )
    return page_of(title, sections)


def page_of(title: str, sections: Iterable[str]) -> str:
    return (
        f'<!doctype html><html lang="en"><meta charset="utf-8"><title>{escape(title)}</title>'
        f'<meta name="viewport" content="width=device-width"><style>{_STYLE}</style>'
        f"<h1>{escape(title)}</h1>{''.join(sections)}</html>"
    )


def _verdict(outcome: Outcome | None) -> str:
    if outcome and (verdict := outcome.verdict):
        name, lines = verdict.name, [str(verdict), verdict.reason]
    elif outcome:
        name, lines = "none", ["The model was pooled before, so this run had no budget to judge."]
    else:
        name, lines = "none", ["No samples were run. To measure accuracy, use wp-run with --data."]
    return f'<div class="verdict {name}"><h2>Verdict: {name}</h2>{_paragraphs(lines)}</div>'


def _accuracy_figures(outcome: Outcome | None) -> list[tuple[str, str, str]]:
    if not outcome:
        return [("Accuracy", "not measured", "")]
    figures = [("Output error", f"{outcome.output_error:.2f}%", "of the variance")]
    if outcome.accuracy is not None and outcome.accuracy_before is not None:
        figures = [("Accuracy", f"{outcome.accuracy:.2%}", f"{outcome.accuracy_before:.2%} before")]
    if found := outcome.objects:
        figures += [
            ("Recall", f"{found.recall:.1%}", f"of the given model's {found.cells:,} object cells"),
            ("Precision", f"{found.precision:.1%}", "against the given model"),
        ]
    return figures


def _cost_figures(report: Report) -> list[tuple[str, str, str]]:
    if not report.board:
        times = [f"{each.milliseconds:,.2f} ms" for each in report.tradeoffs if each.chosen]
        return [
            ("Time", times[0], f"estimated, on {F207.name}")
            if times
            else ("Time", "unknown", "give --board"),
            ("RAM", f"{report.tflm_arena_bytes:,}", "bytes of TFLM's arena"),
            ("Flash", f"{report.file_bytes:,}", "bytes of the file, with no code"),
        ]
    where = f"estimated, on {report.board}" + ", in pooled layers" * report.board.endswith("_tflm")
    return [
        ("Time", f"{report.milliseconds:,.2f} ms", where),
        ("RAM", f"{report.ram_bytes:,}", "bytes, with the stack"),
        ("Flash", f"{report.flash_bytes:,}", f"bytes, of which {report.code_bytes:,} are code"),
    ]


def _figures(figures: Sequence[tuple[str, str, str]]) -> str:
    boxes = "".join(
        f"<div>{name}<b>{value}</b><small>{escape(note)}</small></div>"
        for name, value, note in figures
    )
    return f'<div class="figures">{boxes}</div>'


def _warnings(warnings: Sequence[str]) -> str:
    items = "".join(f"<li>{escape(each)}</li>" for each in dict.fromkeys(warnings))
    return items and f"<h2>Warnings</h2><ul>{items}</ul>"


def _accuracy(outcome: Outcome, names: Sequence[str]) -> str:
    shown = (str(outcome.verdict), outcome.verdict.reason) if outcome.verdict else ()
    lines = [line for line in outcome.summary.splitlines() if line not in shown]
    return f"<h2>Accuracy</h2>{_paragraphs(lines)}{_classes(outcome, names)}"


def _classes(outcome: Outcome, names: Sequence[str]) -> str:
    def row(each: ClassLoss) -> str:
        name = names[each.label] if each.label < len(names) else each.label
        recalls = "".join(_share(recall, f"{recall:.1%}") for recall in (each.before, each.after))
        change = f"{100 * (each.after - each.before):+.1f} +/- {100 * each.noise:.1f}"
        return _cells(name, f"{each.samples:,}") + recalls + _cells(change)

    if not outcome.classes:
        return ""
    note = "Recall is the share of a class's samples that the model gets right."
    if outcome.accuracy is None:
        note += " No labels were used, so a sample's class is the one that the given model names."
    heads = ["Class", "Samples", "Recall before", "Recall after", "Change, points"]
    rows = sorted(outcome.classes, key=lambda each: -each.loss)
    table = _table(heads, map(row, rows[:_OPEN_CLASSES]))
    if rest := rows[_OPEN_CLASSES:]:
        folded = _table(heads, map(row, rest))
        table += f"<details><summary>The other {len(rest):,} classes</summary>{folded}</details>"
    return f"<h2>Recall by class</h2><p>{note} The largest fall comes first.</p>{table}"


def _limits(report: Report) -> str:
    rows = "".join(
        f"<tr><th>{name}</th>{_bar(used, limit, f' of {limit:,} bytes')}</tr>"
        for name, used, limit in (
            ("Flash", report.flash_bytes, report.board_flash_bytes),
            ("RAM", report.ram_bytes, report.board_ram_bytes),
        )
        if limit
    )
    return rows and f"<table>{rows}</table>"


def _other_ram(report: Report) -> str:
    if len(report.ram_choices) < 2:
        return ""
    rows = (
        _cells(f"{ram:,}", f"{cycles:,}", f"{milliseconds:,.2f}", *rest)
        for ram, cycles, milliseconds, *rest in report.ram_table()
    )
    return (
        "<h2>Other amounts of RAM</h2><p>What the same model takes with another --ram. Its answers "
        "stay the same. The orange point is this plan.</p>"
        + ram_plot(report.ram_choices)
        + _table(["RAM, bytes", "Estimated cycles", "ms", "Time", ""], rows)
    )


def _tradeoffs(report: Report, verdict: Verdict | None) -> str:
    if not (points := report.tradeoffs):
        return ""
    budget, unit = (verdict.budget, verdict.unit) if verdict else (None, "the budget's units")
    return (
        "<h2>Other budgets</h2><p>What other choices of terms should give. The orange point is "
        "this model. The others are estimates, scaled from its loss, for the same training. "
        f"Losses are in {escape(unit)}. Times are modelled, on {report.board or F207.name}.</p>"
        + tradeoff_plot(points, [point.file_bytes / 1000 for point in points], "File, kB", budget)
        + tradeoff_plot(points, [point.milliseconds for point in points], "Time, ms", budget)
    )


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
        return _cells(*texts) + bars

    heads = ["Layer", "Op", "Pooled", "Terms", "Kernel", "Bits", "Flash bytes"]
    heads += [f"RAM bytes, of {ram:,}"]
    heads += ["Estimated cycles"] if report.board else []
    return "<h2>Layers</h2>" + _table(heads, map(row, report.layers))


def _pool(report: Report) -> str:
    return (
        "<h2>The pool</h2><p>A column is a vector: blue is positive and orange negative. The bar "
        f"below it shows how often it is used, up to {max(report.pool_use):,} times.</p>"
        + pool_picture(report)
    )


def _paragraphs(lines: Iterable[str]) -> str:
    return "".join(f"<p>{escape(line)}</p>" for line in lines if line)


def _table(heads: Sequence[str], rows: Iterable[str]) -> str:
    head = "".join(f"<th>{each}</th>" for each in heads)
    body = "".join(f"<tr>{row}</tr>" for row in (head, *rows))
    return f'<div class="wide"><table>{body}</table></div>'


def _cells(*texts: object) -> str:
    return "".join(f"<td>{escape(str(text))}</td>" for text in texts)


def _bar(value: int | None, whole: int, suffix: str = "") -> str:
    return _share(value / whole, f"{value:,}{suffix}") if value else "<td></td>"


def _share(share: float, text: str) -> str:
    return f'<td><div class="bar" style="--share:{share:.1%}">{text}</div></td>'
