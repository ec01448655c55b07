"""Tells what a conversion gave."""

from wp_convert.report.numbers import Numbers
from wp_convert.report.text import text_report


class Report(Numbers):
    """Prints as `wp-convert` prints it."""

    def __str__(self) -> str:
        return text_report(self)
