"""Self-contained web pages, from templates/."""

from collections.abc import Iterable, Sequence
from pathlib import Path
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


def for_notebook(page: str) -> str:
    """In a frame, so that its styles and the notebook's stay apart."""
    return _PAGES.get_template("frame.html").render(page=page)


def without_folders(message: str, paths: Iterable[Path]) -> str:
    """Pages are shared, so they call the user's files only by their names."""
    forms = {form for path in paths for form in (path, path.absolute(), path.resolve())}
    for path in sorted(forms, key=lambda path: -len(str(path))):
        message = message.replace(str(path), path.name) if path.name else message
    return message
