"""Imports a .tflite of builtin ops as a float graph, and holds that against LiteRT."""

from wp_graph.formats.importing.translating import import_foreign

__all__ = ["import_foreign"]
