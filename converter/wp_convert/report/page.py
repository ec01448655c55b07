"""Self-contained web pages, from templates/."""

from collections.abc import Sequence
from typing import Any

import jinja2

from wp_convert.report import text
from wp_convert.report.numbers import Numbers
from wp_convert.targets import F207

_PAGES = jinja2.Environment(
    loader=jinja2.PackageLoader("wp_convert.report"),
    autoescape=True,
    undefined=jinja2.StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_PAGES.filters["shown"] = lambda number, form=",": format(number, form)
_PAGES.globals["default_board"] = F207.name


def render_page(template: str, title: str, **values: Any) -> str:
    from wp_convert.report import plots  # matplotlib takes a while to import

    return _PAGES.get_template(template).render(values, title=title, plots=plots, text=text)


def html_report(
    report: Numbers, title: str = "model", outcome: object = None, warnings: Sequence[str] = ()
) -> str:
    """`outcome` is what `wp_compress.compress` returned. Without it the page has no accuracy."""
    distinct = list(dict.fromkeys([*warnings, *report.findings]))
    return render_page("report.html", title, report=report, outcome=outcome, warnings=distinct)
