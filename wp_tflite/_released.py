"""Names of earlier releases. Nothing in the product uses them."""

from wp_common.released import keep_modules, keep_names
from wp_graph.graph import Operator, Tensor
from wp_tflite import litert
from wp_tflite.interpreting import run_original, run_tensors
from wp_tflite.original import Original

keep_modules("wp_tflite", {"reading": ".original"})
keep_names(litert.__name__, run_in_litert=run_tensors, run_original=run_original)
for _module in ("wp_tflite", "wp_tflite.original"):
    keep_names(_module, Op=Operator, Tensor=Tensor)
setattr(Original, "ops", property(lambda self: self.operators))  # noqa: B010 (no part of its type)
