"""Simulates int8 rounding on chosen tensors of a float graph, to find the one that loses most."""

from collections.abc import Collection, Sequence

import numpy as np

from wp_common.losses import least_variance, variance_lost
from wp_common.task import ANOMALY, ANSWERS
from wp_graph.executor import Arrays, fed, run_operator, walk
from wp_graph.graph import AUDIO_FEATURES, Graph, Operator, Tensor
from wp_graph.meanings import heads_of, task_of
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
        self.graph = with_edges(graph)
        for op in self.graph.operators:
            op.pooling = None  # which would round the op's input
        made = [op.output for op in self.graph.operators if self._is_rounded(op)]
        waves = [op.source for op in self.graph.operators if op.kind == AUDIO_FEATURES]
        inputs = [x for x in self.graph.inputs if x not in waves]
        self.tensors = [*inputs, *made]  # those with a grid of their own

    def _is_rounded(self, op: Operator) -> bool:
        reader = self.graph.only_reader(op.output)
        return not (KINDS[op.kind].keeps_grid or (reader and KINDS[reader.kind].takes_in(op)))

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
    graph: Graph,
    meanings: Sequence[str],
    outputs: Sequence[np.ndarray],
    exact: Sequence[np.ndarray],
) -> float:
    """Of a float graph's worst output, in percent of its variance."""
    rows = zip(outputs, exact, meanings, measured_parts(graph), heads_of(graph), strict=True)
    return max(
        variance_lost(a, b, meaning not in ANSWERS, parts, least_variance(head, b)).loss
        for a, b, meaning, parts, head in rows
    )


def blame_grid(graph: Graph, x: Sequence[np.ndarray], error: float = 0.0) -> str | None:
    """Names the worst int8 grid, if the grids explain much of `error`, an `output_error`."""
    simulated = FakeQuantized(graph)
    tensors = simulated.tensors
    meanings = task_of(graph).meanings
    x = [array[: None if graph.is_stateful else _SAMPLES] for array in x]
    exact = simulated.run(x)

    def error_with(rounded: Sequence[Tensor]) -> float:
        return output_error(graph, meanings, simulated.run(x, rounded), exact)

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
    if ANOMALY in meanings and (worst.score or worst in simulated.graph.inputs):
        return (
            "int8 blurs the misses, as it keeps room for faults: allow more, or add faulty samples"
        )
    if worst in simulated.graph.inputs:
        return (
            f"the 256 steps of input '{worst.name}' ({span}) cannot hold it: clip its outliers, "
            "and give it a Normalization layer of its own"
        )
    if worst in simulated.graph.outputs:
        name = graph.output_names[simulated.graph.outputs.index(worst)]
        return (
            f"the 256 steps of output '{name}' ({span}) cannot hold it: train on standardized "
            "targets and end the model with a Rescaling layer, or allow more"
        )
    return (
        f"the 256 steps after layer '{worst.name}' ({span}) cannot hold it: normalize what enters "
        "or leaves it"
    )


def blame_bits(graph: Graph) -> str | None:
    bits = min((op.pooling.activation_bits for op in graph.operators if op.pooling), default=8)
    return f"try more activation bits than {bits}" if bits < 5 else None
