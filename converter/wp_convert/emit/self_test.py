"""The inputs of the self-test, which generated code makes in the same way, and its answers."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wp_common import WeightPoolError
from wp_common.errors import as_unhandled
from wp_graph import executor
from wp_graph.graph import Graph
from wp_graph.storing import require_known


def self_test_inputs(graph: Graph) -> list[np.ndarray]:
    return [
        ((np.arange(tensor.size, dtype=np.uint64) * 2654435761) >> 24).astype(np.int8)[None]
        for tensor in graph.inputs
    ]


def checked_tensors(graph: Graph, given: Sequence[bytes] | None) -> Sequence[bytes] | None:
    """What each op should give. None for another converter's ops that only TFLM can run."""
    outputs = [op.output for op in graph.operators]
    if given:
        if [*map(len, given)] != [tensor.size for tensor in outputs]:
            raise WeightPoolError("self_test is of another model; leave it out.")
        return given
    require_known(graph)
    with as_unhandled():
        try:
            for op in graph.operators:
                executor.require_runnable(op)
        except WeightPoolError:
            return None
        tensors = executor.run(replace(graph, outputs=outputs), self_test_inputs(graph))
    return [tensor.tobytes() for tensor in tensors]
