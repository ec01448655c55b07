"""What TFLM firmware needs of a model: its bytes, its resolver and the size of its arena."""

import numpy as np

from wp_convert.emit.cpp import render
from wp_graph.graph import Graph
from wp_graph.storing import as_stored


def tflm_header(graph: Graph, content: bytes, arena_bytes: int) -> str:
    """A header that serves any TFLM application, ours included."""
    graphs = as_stored(graph).with_subgraphs()
    kinds = dict.fromkeys(op.kind for each in graphs for op in each.operators)
    flatbuffer = np.frombuffer(content, np.uint8)
    return render("parts/tflm.jinja", kinds=kinds, flatbuffer=flatbuffer, arena_bytes=arena_bytes)
