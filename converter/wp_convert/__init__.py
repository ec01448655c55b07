"""Converts a pooled Keras model to a .tflite with WP_CONV ops, and that to firmware."""

import importlib

from wp_convert.conversion import Conversion, convert, cycles_by_bits, rehearse
from wp_convert.html_report import html_report
from wp_convert.library import write_library
from wp_convert.project import write_project
from wp_convert.report import Report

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

importlib.import_module("._released", __name__)  # last, as it adds to the modules above
