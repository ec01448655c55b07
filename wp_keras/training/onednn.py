"""TensorFlow turns oneDNN on by itself only on some processors, though it is faster on others."""

import functools
import logging
import os
import platform

import tensorflow as tf
from tensorflow.python.util import _pywrap_util_port


@functools.cache
def suggest_onednn() -> None:
    """Once. It is a hint in the log, since the setting is the user's and nothing is wrong."""
    could_help = platform.machine() == "x86_64" and not tf.config.list_physical_devices("GPU")
    is_chosen = "TF_ENABLE_ONEDNN_OPTS" in os.environ or _pywrap_util_port.IsMklEnabled()
    if could_help and not is_chosen:
        logging.getLogger("wp_keras").warning(
            "Training can be over twice as fast on this processor: set TF_ENABLE_ONEDNN_OPTS=1 "
            "before TensorFlow is imported, or set it to 0 to silence this."
        )
