"""Each operator's one class, in a file for its family. `definition.py` says what goes in one."""

from wp_graph.operators import (  # noqa: F401 (they fill KINDS)
    activations,
    arithmetic,
    attention,
    delay,
    features,
    filters,
    layer_norm,
    magnitude,
    moves,
    normalizing,
    recurrent,
    reducing,
)
from wp_graph.operators.definition import KINDS, OpDefinition

__all__ = ["KINDS", "OpDefinition"]
