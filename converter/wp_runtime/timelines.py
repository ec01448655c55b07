"""A recording's scores and detections, as text and as a web page."""

from tabulate import tabulate

from wp_convert.report.page import render_page
from wp_runtime.detections import Timeline

_PLOTTED_CLASSES = 6


def timeline_text(timeline: Timeline) -> str:
    if not timeline.detections:
        return _count(timeline)
    headers = [_unit(timeline), "class", "score"]
    table = tabulate(_rows(timeline), headers, disable_numparse=True, colalign=["right"])
    return f"{_count(timeline)}\n{table}"


def timeline_page(timeline: Timeline, title: str) -> str:
    """Of many classes, it plots those that score highest."""
    shown = sorted((-timeline.scores.max(axis=0)).argsort(kind="stable")[:_PLOTTED_CLASSES])
    return render_page(
        "timeline.html",
        title,
        timeline=timeline,
        scores={timeline.names[n]: timeline.scores[:, n] for n in shown},
        marks=[(timeline.times[each.answer], each.score) for each in timeline.detections],
        unit=_unit(timeline),
        count=_count(timeline),
        rows=_rows(timeline),
    )


def _unit(timeline: Timeline) -> str:
    return "seconds" if timeline.is_in_seconds else "frames"


def _count(timeline: Timeline) -> str:
    count = len(timeline.detections)
    noun = "detection" if count == 1 else "detections"
    return f"{count:,} {noun} at a threshold of {timeline.threshold:g}."


def _rows(timeline: Timeline) -> list[tuple[str, str, str]]:
    form = ".2f" if timeline.is_in_seconds else ",.0f"
    return [
        (format(timeline.times[each.answer], form), each.name, f"{each.score:.2f}")
        for each in timeline.detections
    ]
