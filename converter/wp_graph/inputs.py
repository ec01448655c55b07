"""What a loader must know of a graph."""

from collections.abc import Callable, Sequence

import numpy as np

from wp_common.data.samples import ModelInterface
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of, task_of


def interface_of(
    graph: Graph, predict: Callable[[list[np.ndarray]], Sequence[np.ndarray]] | None = None
) -> ModelInterface:
    front = graph.front_end
    return ModelInterface(
        {tensor.name or str(n): tensor.fed_shape for n, tensor in enumerate(graph.inputs)},
        [tensor.sample_shape or (1,) for tensor in graph.outputs],
        task_of(graph).channels_first,
        front.settings.rate if front else None,
        front.settings.step if front else 1,
        heads_of(graph),
        predict,
    )
