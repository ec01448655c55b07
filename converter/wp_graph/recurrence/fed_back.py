"""Refuses a state that the caller feeds back. In int8 it drifts, and no single step shows that."""

import itertools
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wp_common import WeightPoolError
from wp_graph.executor import predict
from wp_graph.graph import Graph, Tensor
from wp_graph.meanings import heads_of

WITHOUT_FED_BACK_STATE = "give a model that takes a whole sequence, or a stateful Keras layer"
_NAMED_STATE = re.compile("state|hidden|cache", re.IGNORECASE)
_LEAST_UNITS = 4  # fewer may well match by chance, as a sensor's three axes do
_SAMPLES = 256


def require_no_fed_back_state(graph: Graph, x: Sequence[np.ndarray] = ()) -> None:
    """A state is an input that an output of its shape follows from, together with another input."""
    pairs = itertools.product(enumerate(graph.inputs), enumerate(graph.outputs))
    for (i, state), (o, output) in pairs:
        ops = replace(graph, outputs=[output]).used_operators()
        read = {tensor for op in ops for tensor in op.inputs if tensor in graph.inputs}
        if _sizes(state) != _sizes(output) or state not in read or len(read) < 2:
            continue
        has_signal = any(_sizes(each) not in map(_sizes, graph.outputs) for each in read)
        is_cell = len(graph.outputs) > 1 or any(op.kind == "TANH" for op in ops)
        has_the_form = has_signal and is_cell and state.size >= _LEAST_UNITS
        is_likely = not heads_of(graph)[o] and (has_the_form or _NAMED_STATE.search(state.name))
        if is_likely or (len(x) and _is_fed_back(graph, x, i, o)):
            raise WeightPoolError(
                f"Input {state.name!r} seems to be a state that is fed back from output "
                f"{graph.output_names[o]!r}, which is not supported yet: in int8 it would drift "
                f"from step to step; {WITHOUT_FED_BACK_STATE}. If it is no state, join the inputs."
            )


def _sizes(tensor: Tensor) -> list[int]:
    return [size for size in tensor.shape if size > 1]


def _is_fed_back(graph: Graph, x: Sequence[np.ndarray], i: int, o: int) -> bool:
    """Whether the samples of input `i` are all zero, or are output `o` of a sample before them."""
    few = [each[:_SAMPLES] for each in x]
    given, made = (each.reshape(len(each), -1) for each in (few[i], predict(graph, few)[o]))
    lags = range(1, len(given) // 2)  # several recordings may take turns
    gaps = (np.median(np.square(given[lag:] - made[:-lag]).mean(axis=1)) for lag in lags)
    # A forecast may be near the next sample too, but not as near as float32 allows.
    return not x[i].any() or any(gap < 1e-8 * given.var() for gap in gaps)
