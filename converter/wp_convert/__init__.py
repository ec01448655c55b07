"""Converts a pooled Keras model to a .tflite with WP_CONV ops, and that to firmware."""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from wp_convert.conversion import Conversion, convert, cycles_by_bits, rehearse  # noqa: F401
    from wp_convert.emit.library import write_library  # noqa: F401
    from wp_convert.emit.project import write_project  # noqa: F401
    from wp_convert.report import Report  # noqa: F401
    from wp_convert.report.page import html_report  # noqa: F401

# Each is imported on first use, so that --help can list the boards without waiting for NumPy.
_HOMES = {
    **dict.fromkeys(("Conversion", "convert", "cycles_by_bits", "rehearse"), "conversion"),
    "write_library": "emit.library",
    "write_project": "emit.project",
    "Report": "report",
    "html_report": "report.page",
}
__all__ = [*_HOMES]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'wp_convert' has no attribute {name!r}")
    return getattr(importlib.import_module(f"wp_convert.{_HOMES[name]}"), name)
