"""The twin: a network as an int8 graph of builtin ops, and which of those are pooled."""

from collections import Counter
from dataclasses import dataclass, field

from wp_convert.format.graph import Graph, Operator
from wp_convert.format.options import PooledConv


@dataclass
class Twin:
    graph: Graph
    pooled: dict[Operator, PooledConv] = field(default_factory=dict)
    why_plain: dict[Operator, str] = field(default_factory=dict)
    layers: dict[Operator, str] = field(default_factory=dict)  # the names of those with weights
    findings: list[str] = field(default_factory=list)
    removed: Counter[Operator] = field(default_factory=Counter)  # filters that had no effect
