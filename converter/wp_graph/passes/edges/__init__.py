"""Takes a first or a last step out of a calibrated graph, if int8 is too coarse for it."""

from wp_common.task import ANOMALY, CLASSES, LOGIT
from wp_graph.graph import Graph
from wp_graph.meanings import task_of
from wp_graph.passes.edges.inputs import take_out_first_steps
from wp_graph.passes.edges.outputs import take_out_last_steps
from wp_graph.passes.edges.scores import take_out_score
from wp_graph.passes.magnitudes import take_magnitudes


def with_edges(graph: Graph) -> Graph:
    """A copy, which computes the same from and to the model's units."""
    graph = graph.copy()
    graph.task = task_of(graph)
    take_magnitudes(graph)
    take_out_first_steps(graph)
    for number, meaning in enumerate(graph.task.meanings):
        if meaning == ANOMALY:
            take_out_score(graph, number)
        elif meaning not in (CLASSES, LOGIT):
            take_out_last_steps(graph, number)
    return graph
