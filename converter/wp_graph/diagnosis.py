"""Simulates int8 rounding on chosen tensors of a float graph, to find the one that loses most."""

from collections.abc import Collection, Sequence

import numpy as np

from wp_common.losses import Parts, variance_lost
from wp_common.task import ANSWERS
from wp_graph.executor import Arrays, fed, run_operator, walk
from wp_graph.graph import AUDIO_FEATURES, Graph, Tensor
from wp_graph.meanings import task_of
from wp_graph.operators import KINDS
from wp_graph.parts import measured_parts
from wp_graph.passes.edges import with_edges
from wp_graph.quantization import grid_of

_SAMPLES = 256
_MAIN_CAUSE = 0.35  # of the error
_RUINOUS = 30.0  # percent; errors past this no longer add up
_STANDS_OUT = 0.3  # of what all grids lose


class FakeQuantized:
    """A calibrated graph with its edges taken out, as the device has it, but still in float."""

    def __init__(self, graph: Graph) -> None:
        self.graph, self.parts = with_edges(graph), measured_parts(graph)
        for op in self.graph.operators:
            op.pooling = None  # which would round the op's input
        made = [op.output for op in self.graph.operators if not KINDS[op.kind].keeps_grid]
        waves = [op.source for op in self.graph.operators if op.kind == AUDIO_FEATURES]
        inputs = [x for x in self.graph.inputs if x not in waves]
        self.tensors = [*inputs, *made]  # those with a grid of their own

    def run(self, x: Sequence[np.ndarray], rounded: Collection[Tensor] = ()) -> Arrays:
        def held(tensor: Tensor, values: np.ndarray) -> np.ndarray:
            return grid_of(tensor).rounded(values) if tensor in rounded else values

        graph = self.graph
        tensors = {t: held(t, t.quantized(values)) for t, values in fed(graph, x).items()}
        made = walk(graph, tensors, lambda op, given: held(op.output, run_operator(op, given)))
        return [t.dequantized(y[:, 0]) for t, y in zip(graph.outputs, made, strict=True)]

    def of_input(self, number: int, x: np.ndarray) -> np.ndarray:
        """What the device keeps of `x`, in the model's units."""
        tensor = self.graph.inputs[number]
        return tensor.dequantized(grid_of(tensor).rounded(tensor.quantized(x)))


def output_error(
    meanings: Sequence[str],
    outputs: Sequence[np.ndarray],
    exact: Sequence[np.ndarray],
    parts: Sequence[Parts] = (),
) -> float:
    """Of the worst output, in percent of its variance. `parts` are the graph's `measured_parts`."""
    rows = zip(outputs, exact, meanings, parts or [()] * len(exact), strict=True)
    return max(variance_lost(a, b, meaning not in ANSWERS, own).loss for a, b, meaning, own in rows)


def blame_grid(graph: Graph, x: Sequence[np.ndarray], error: float = 0.0) -> str | None:
    """Names the worst int8 grid, if the grids explain much of `error`, an `output_error`."""
    simulated = FakeQuantized(graph)
    graph, tensors = simulated.graph, simulated.tensors
    meanings = task_of(graph).meanings
    x = [array[:_SAMPLES] for array in x]
    exact = simulated.run(x)

    def error_with(rounded: Sequence[Tensor]) -> float:
        return output_error(meanings, simulated.run(x, rounded), exact, simulated.parts)

    if (total := error_with(tensors)) < _MAIN_CAUSE * min(error, _RUINOUS):
        return None
    while len(tensors) > 1:  # by halves, as each try runs the whole network
        half = len(tensors) // 2
        tensors = max(tensors[:half], tensors[half:], key=error_with)
    if error_with(tensors) < _STANDS_OUT * total:
        return (
            "the rounding to int8 adds up over many layers, none of which stands out: allow more, "
            "or train the model with noise or dropout"
        )
    [worst] = tensors
    span = "{:.6g} to {:.6g}".format(*worst.range or ())
    if worst in graph.inputs:
        return (
            f"the 256 steps of input '{worst.name}' ({span}) cannot hold it: clip its outliers, "
            "and give it a Normalization layer of its own"
        )
    if worst in graph.outputs:
        name = graph.output_names[graph.outputs.index(worst)]
        return (
            f"the 256 steps of output '{name}' ({span}) cannot hold it: train on standardized "
            "targets, and end the model with a Rescaling layer"
        )
    return (
        f"the 256 steps after layer '{worst.name}' ({span}) cannot hold it: normalize what enters "
        "or leaves it"
    )


def blame_bits(graph: Graph) -> str | None:
    bits = min((op.pooling.activation_bits for op in graph.operators if op.pooling), default=8)
    return f"try more activation bits than {bits}" if bits < 5 else None
