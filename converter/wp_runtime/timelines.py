"""A recording's scores and detections, as text and as a web page."""

from html import escape

from tabulate import tabulate

from wp_convert.report.page import page_of
from wp_convert.report.plots import LINE_COLOURS, scores_plot
from wp_runtime.detections import Timeline


def timeline_text(timeline: Timeline) -> str:
    return "\n".join(filter(None, [_count(timeline), _table(timeline, "simple")]))


def timeline_page(timeline: Timeline, title: str) -> str:
    """Of many classes, it plots those that score highest."""
    shown = sorted((-timeline.scores.max(axis=0)).argsort(kind="stable")[: len(LINE_COLOURS)])
    lines = {escape(timeline.names[n]): timeline.scores[:, n] for n in shown}
    marks = [(timeline.times[each.answer], each.score) for each in timeline.detections]
    plot = scores_plot(timeline.times, _unit(timeline), lines, timeline.threshold, marks)
    return page_of(title, [f"{plot}<p>{_count(timeline)}</p>", _table(timeline, "html")])


def _unit(timeline: Timeline) -> str:
    return "seconds" if timeline.is_in_seconds else "frames"


def _count(timeline: Timeline) -> str:
    count = len(timeline.detections)
    return f"{count:,} detection{'s' * (count != 1)} at a threshold of {timeline.threshold:g}."


def _table(timeline: Timeline, form: str) -> str:
    rows = [
        [each.frame if each.seconds is None else each.seconds, each.name, each.score]
        for each in timeline.detections
    ]
    headers = [_unit(timeline), "class", "score"]
    return tabulate(rows, headers, form, ".2f", ",", disable_numparse=[1]) if rows else ""
