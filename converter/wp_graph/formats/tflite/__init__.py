"""The .tflite file: one reader, one writer, and the import of another converter's file."""

from wp_graph.formats.tflite.original import Original, is_original, read_original
from wp_graph.formats.tflite.reading import MAX_FILE_BYTES, is_tflite, read_model
from wp_graph.formats.tflite.writing import write_model

__all__ = [
    "MAX_FILE_BYTES",
    "Original",
    "is_original",
    "is_tflite",
    "read_model",
    "read_original",
    "write_model",
]
