"""A .tflite that another converter wrote: read with care, and run in LiteRT."""

from wp_tflite.original import Op, Original, Tensor
from wp_tflite.reading import MAX_FILE_BYTES, is_original, is_tflite, read_original

__all__ = [
    "MAX_FILE_BYTES",
    "Op",
    "Original",
    "Tensor",
    "is_original",
    "is_tflite",
    "read_original",
]
