"""The inputs of the self-test, which generated code makes in the same way."""

import numpy as np

from wp_graph.graph import Graph


def self_test_inputs(graph: Graph) -> list[np.ndarray]:
    return [
        ((np.arange(tensor.size, dtype=np.uint64) * 2654435761) >> 24).astype(np.int8)[None]
        for tensor in graph.inputs
    ]
