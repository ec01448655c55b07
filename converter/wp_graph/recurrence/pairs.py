"""Finds the inputs that the caller feeds back from outputs. No file says which those are."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.layouts import squeezed
from wp_graph.executor import Arrays, predict
from wp_graph.formats.importing.importer import plain_name
from wp_graph.graph import Graph, Tensor
from wp_graph.meanings import heads_of
from wp_graph.recurrence.closing import Pairs
from wp_graph.recurrence.equations import MOVES

StateNames = str | Sequence[str] | Mapping[str, str] | None  # "IN=OUT", several, or "none"
_NAMED_STATE = re.compile("state|hidden|cache", re.IGNORECASE)
_LEAST_UNITS = 4  # fewer may well match by chance, as a sensor's three axes do
_SAMPLES = 256


def state_pairs(
    graph: Graph, named: StateNames, samples: Callable[[Graph], Arrays] | None = None
) -> Pairs:
    """Those that are `named`, and those that a recurrent layer or the `samples` show.

    Any other that is likely is refused. In int8 it would drift, and no single step shows that.
    """
    if named in ("none", ["none"]):
        return {}
    outputs: list[str] = []
    for name in graph.output_names:  # Keras has one name for all outputs of a layer
        outputs.append(plain_name(name, outputs))
    pairs = _named_pairs(graph, outputs, named or ())
    steps = {x: _steps_from(graph, x) for x in graph.inputs} if graph.inputs[1:] else {}
    candidates = sorted(
        (steps[x].get(y, np.inf), -o, i, o)  # the nearest first, and then the last output
        for i, x in enumerate(steps)
        for o, y in enumerate(graph.outputs)
        if sorted(squeezed(x.shape)) == sorted(squeezed(y.shape))
    )
    given = samples(graph) if samples and candidates else []
    starts = [x for op in graph.operators if op.kind == "RECURRENT" for x in op.sources[1:]]
    likely: Pairs = {}
    for *_, i, o in candidates:
        taken = pairs | likely
        if i in taken or o in taken.values() or len(taken) + 1 == len(graph.inputs):
            continue
        lag = _lag_in(given, graph, i, o) if given else None
        if lag == 1 or any(steps[graph.inputs[i]].get(x) == 0 for x in starts):
            pairs[i] = o
        elif lag or _is_likely(graph, steps, i, o) or (given and not given[i].any()):
            likely[i] = o
    for i, o in pairs.items():
        if given and given[i].any() and _lag_in(given, graph, i, o) != 1:
            raise WeightPoolError(
                f"The data's {graph.inputs[i].name!r} is not what the sample before gave out as "
                f"{outputs[o]!r}, which the library would feed back from a start of zeros; give "
                "the samples in order, or if it truly is such a state, leave that array out."
            )
    if likely:
        shown = [(graph.inputs[i].name, outputs[o]) for i, o in sorted(likely.items())]
        raise WeightPoolError(
            f"Input {shown[0][0]!r} seems to be a state that is fed back from output "
            f"{shown[0][1]!r}; add --state {','.join(map('='.join, shown))} for the library to "
            "keep it, or --state none if it is no state."
        )
    return pairs


def _named_pairs(graph: Graph, outputs: list[str], named: Any) -> Pairs:
    if isinstance(named, Mapping):
        named = [f"{x}={y}" for x, y in named.items()]
    inputs = [plain_name(x.name, ()) for x in graph.inputs]
    pairs: Pairs = {}
    for text in named.split(",") if isinstance(named, str) else np.ravel(named).tolist():
        x, _, y = (plain_name(part.strip(), ()) for part in str(text).partition("="))
        if x not in inputs or y not in outputs:
            raise WeightPoolError(
                f"--state is {text!r}; give IN=OUT, with one of the inputs {', '.join(inputs)} and "
                f"one of the outputs {', '.join(outputs)}."
            )
        i, o = inputs.index(x), outputs.index(y)
        if graph.inputs[i].size != graph.outputs[o].size or len({*pairs, i}) == len(inputs):
            raise WeightPoolError(
                f"Output {y!r} cannot be fed back to input {x!r}, as their sizes differ or no "
                "other input is left; name another pair with --state."
            )
        pairs[i] = o
    return pairs


def _steps_from(graph: Graph, x: Tensor) -> dict[Tensor, int]:
    """For each tensor that depends on `x`, the fewest ops on the way that do more than move."""
    steps = {x: 0}
    for op in graph.operators:
        if reached := [steps[each] for each in op.inputs if each in steps]:
            own_start = op.sources[-1:] if op.options.get("ShowsCell") else op.sources[1:2]
            is_kept = op.kind == "RECURRENT" and not steps.keys().isdisjoint(own_start)
            steps[op.output] = min(reached) + (op.kind not in MOVES and not is_kept)
    return steps


def _is_likely(graph: Graph, steps: dict[Tensor, dict[Tensor, int]], i: int, o: int) -> bool:
    """The output follows from that input together with another, as that of a cell does."""
    state, y = graph.inputs[i], graph.outputs[o]
    read = [x for x in graph.inputs if y in steps[x]]
    is_cell = len(graph.outputs) > 1 or any(op.kind == "TANH" for op in graph.operators)
    has_the_form = state in read and len(read) > 1 and is_cell and state.size >= _LEAST_UNITS
    is_cache = len(graph.outputs) > 1 and any(steps[x][y] == 0 for x in read)
    has_the_name = bool(_NAMED_STATE.search(state.name))
    return not heads_of(graph)[o] and (has_the_form or has_the_name or is_cache)


def _lag_in(x: Arrays, graph: Graph, i: int, o: int) -> int | None:
    """By how many samples input `i` follows output `o`, if it does. Recordings may take turns."""
    few = [each[:_SAMPLES] for each in x]
    # Sorted, as the two may have their axes in different orders.
    given, made = (np.sort(a.reshape(len(a), -1)) for a in (few[i], predict(graph, few)[o]))
    for lag in range(1, len(given) // 2 + 1):
        # A forecast may be near the next sample too, but not as near as float32 allows.
        if np.median(np.square(given[lag:] - made[:-lag]).mean(axis=1)) < 1e-8 * given.var():
            return lag
    return None
