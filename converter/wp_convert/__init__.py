"""Converts a pooled Keras model to a .tflite with WP_CONV ops, and that to firmware."""

from wp_convert.conversion import Conversion, convert, cycles_by_bits, rehearse
from wp_convert.emit.library import write_library
from wp_convert.emit.project import write_project
from wp_convert.report import Report
from wp_convert.report.page import html_report

__all__ = [
    "Conversion",
    "Report",
    "convert",
    "cycles_by_bits",
    "html_report",
    "rehearse",
    "write_library",
    "write_project",
]
