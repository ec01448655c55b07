"""Each operator's one definition, in a file for its family. `kind.py` says what goes in one."""

from wp_graph.operators import (
    activations,
    arithmetic,
    features,
    filters,
    moves,
    normalizing,
    recurrent,
    reducing,
)
from wp_graph.operators.kind import KINDS, OpDefinition

__all__ = [
    "KINDS",
    "OpDefinition",
    "activations",
    "arithmetic",
    "features",
    "filters",
    "moves",
    "normalizing",
    "recurrent",
    "reducing",
]
