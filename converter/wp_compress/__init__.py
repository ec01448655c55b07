"""From a float model and its data to the fastest or smallest .tflite within an accuracy budget."""

from wp_compress.compression import compress
from wp_compress.outcome import Compressed

__all__ = ["Compressed", "compress"]
