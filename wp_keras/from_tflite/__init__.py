"""Rebuilds a .tflite of builtin ops as a float Keras model, and holds that against LiteRT."""

from wp_keras.from_tflite.rebuilding import to_keras

__all__ = ["to_keras"]
