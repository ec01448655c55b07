"""Weight pools for Keras: wrap a model, fine-tune it, and save it for `wp-convert`."""

from wp_keras.anomalies import with_anomaly_score
from wp_keras.audio import AudioFeatures, SpectralFeatures
from wp_keras.calibration import calibrate
from wp_keras.copying import with_sizes_from
from wp_keras.loading.files import load_model
from wp_keras.pooling import pool_model
from wp_keras.recordings import load_recordings
from wp_keras.training.bits import search_bits
from wp_keras.training.callback import WeightPoolCallback
from wp_keras.training.finetune import fine_tune
from wp_keras.untrained import cluster, pool_untrained
from wp_keras.wrapper import WeightPool, is_pooled

__all__ = [
    "AudioFeatures",
    "SpectralFeatures",
    "WeightPool",
    "WeightPoolCallback",
    "calibrate",
    "cluster",
    "fine_tune",
    "is_pooled",
    "load_model",
    "load_recordings",
    "pool_model",
    "pool_untrained",
    "search_bits",
    "with_anomaly_score",
    "with_sizes_from",
]
