"""Names of earlier releases. Nothing in the product uses them."""

from collections.abc import Callable
from typing import Any

import numpy as np

from wp_common.data import Samples
from wp_common.released import keep_modules, keep_names
from wp_graph import diagnosis
from wp_keras.copying import float_model_and_graph
from wp_keras.graphs.exporting import to_keras
from wp_keras.graphs.importing import Lowering, graph_of
from wp_keras.graphs.tracing import LayerCall, layers_of
from wp_keras.inference import all_outputs
from wp_keras.pooling import require_among
from wp_keras.training import augmentation
from wp_pool.layers import poolable_layers
from wp_tflite.importing import import_original


def _on_model(function: Callable[..., Any]) -> Callable[..., Any]:
    """It took a Keras model, and now takes its graph."""
    return lambda model, *rest, **named: function(graph_of(model), *rest, **named)


def _rebuilt(original: Any, data: Any = None) -> Any:
    return to_keras(import_original(original, data))


def _from_tflite(original: Any, shapes: Any) -> Any:
    return _rebuilt(original, Samples([np.zeros((1, *shape)) for shape in shapes]))


_NAMES: dict[str, dict[str, Any]] = {
    "augmentation": {"harmless_changes": _on_model(augmentation.harmless_changes)},
    "diagnosis": {name: _on_model(vars(diagnosis)[name]) for name in ("blame_bits", "blame_grid")},
    "from_tflite": {"to_keras": _from_tflite},
    "inference": {"first_output": lambda model, x: all_outputs(model, x)[0]},
    "loading": {"rebuilt": _rebuilt},
    "lowering": {"lower": lambda traced: Lowering(traced).graph},
    "pooling": {
        "checked_float_model": lambda model: float_model_and_graph(model)[0],
        "poolable_layers": _on_model(poolable_layers),
        "require_layers": lambda model, names: require_among(layers_of(model), names),
    },
    "tracing": {"Call": LayerCall},
}
for _module, _names in _NAMES.items():
    keep_names(f"wp_keras.{_module}", **_names)

_TRAINING = "augmentation bits checkpoints finetune fused_norm onednn optimizer review"
_POOL = "clustering feedback regression sensitivity settings terms"

keep_modules(
    "wp_keras",
    {
        **{name: f".training.{name}" for name in _TRAINING.split()},
        **{name: f"wp_pool.{name}" for name in _POOL.split()},
        **{name: f".graphs.{name}" for name in ("distributing", "equivalence", "tracing")},
        "callback": ".training.callback .untrained",
        "diagnosis": "wp_graph.diagnosis .training.review",
        "from_tflite.rebuilding": "wp_tflite.importing.translating .from_tflite",
        "keras2": ".loading.keras2 .loading.keras2_layers",
        "loading": ".loading.files",
        "lowering": "wp_graph.graph",
        "pooling": ".copying wp_pool.layers",
        "quantizers": "wp_graph.grids",
        "sampling": "wp_common.sampling",
        "saved_model": ".loading.saved_model",
        "untrained": "wp_pool.solver",
        "wrapper": ".ranges",
    },
)
