"""The one graph: its operators, its executor and the passes over it. It needs only NumPy."""

from wp_graph.executor import run
from wp_graph.graph import Graph, Operator, Tensor

__all__ = ["Graph", "Operator", "Tensor", "run"]
