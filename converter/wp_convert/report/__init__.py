"""Tells what a conversion gave."""

from wp_convert.report.numbers import Numbers
from wp_convert.report.page import for_notebook, html_report
from wp_convert.report.text import text_report


class Report(Numbers):
    """Prints as `wp-convert` prints it, and shows in a notebook as the web page."""

    def __str__(self) -> str:
        return text_report(self)

    def __repr__(self) -> str:
        return f"<Report: {len(self.layers)} layers, for {self.board or 'any board'}>"

    def _repr_html_(self) -> str:
        return for_notebook(html_report(self))
