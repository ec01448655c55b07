"""The .tflite file: one reader, one writer, and the import of another converter's file."""

from wp_graph.formats.tflite.foreign import is_foreign, read_foreign
from wp_graph.formats.tflite.reading import MAX_FILE_BYTES, is_tflite, read_model
from wp_graph.formats.tflite.writing import write_model

__all__ = ["MAX_FILE_BYTES", "is_foreign", "is_tflite", "read_foreign", "read_model", "write_model"]
