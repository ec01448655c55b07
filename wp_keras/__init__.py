"""Weight pools for Keras: wrap a model, fine-tune it, and save it for `wp-convert`."""

from wp_keras.bits import search_bits
from wp_keras.calibration import calibrate
from wp_keras.callback import WeightPoolCallback, cluster
from wp_keras.finetune import fine_tune
from wp_keras.loading import load_model
from wp_keras.pooling import pool_model, with_sizes_from
from wp_keras.untrained import pool_untrained
from wp_keras.wrapper import WeightPool, is_pooled

__all__ = [
    "WeightPool",
    "WeightPoolCallback",
    "calibrate",
    "cluster",
    "fine_tune",
    "is_pooled",
    "load_model",
    "pool_model",
    "pool_untrained",
    "search_bits",
    "with_sizes_from",
]
