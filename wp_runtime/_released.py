"""Names of earlier releases. Nothing in the product uses them."""

from wp_common.released import keep_modules

keep_modules(
    "wp_runtime", {"original": "wp_tflite.original wp_tflite.litert", "running": ".self_test"}
)
