"""Imports a .tflite of builtin ops as a float graph, and holds that against LiteRT."""

from wp_graph.formats.importing.translating import import_original

__all__ = ["import_original"]
