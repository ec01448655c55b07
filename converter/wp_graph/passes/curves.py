"""Makes one table of a chain of ops that is a function of one value.

That is faster, and it spares steps such as the exp in log(1 + exp(x)), which int8 cannot hold.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from wp_graph.formulas import composed, evaluate
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators import KINDS
from wp_graph.parts import SCALINGS

_LONGEST_CHAIN, _LONGEST_FORMULA = 24, 2000  # in ops, and in letters
_FAR = np.geomspace(8, 1e6, 64)
_X = np.concatenate([-_FAR, np.linspace(-8, 8, 257), _FAR])
_TOLERANCES = {"GELU": 5e-4, "HARD_SWISH": 1e-6}  # GELU has two forms


def with_curves_joined(graph: Graph, finds_activations: bool = False) -> Graph:
    """Chains of a folded graph that have a CURVE. Others keep the ops that TFLM has kernels for.

    With `finds_activations`, also those whose values show them to be a GELU or a hard swish.
    """
    if not finds_activations and all(op.kind != "CURVE" for op in graph.operators):
        return graph
    places = {op.output: place for place, op in enumerate(graph.operators)}
    readers = defaultdict[Tensor, set[Operator | None]](set, {y: {None} for y in graph.outputs})
    for op in graph.operators:
        for x in op.sources:
            readers[x].add(op)

    def chains_to(last: Operator) -> Iterator[list[Operator]]:
        """Ever longer ones, which read one tensor and whose steps nothing else reads."""
        chain = [last]
        while len(chain) <= _LONGEST_CHAIN and _formula_of(chain[:1]):
            read = {x for op in chain for x in op.sources} - {op.output for op in chain}
            if len(read) == 1 and len(chain) > 1:
                yield chain
            latest = max(read, key=lambda x: places.get(x, -1))
            if latest not in places or not readers[latest] <= {*chain}:
                return
            chain = [graph.operators[places[latest]], *chain]

    kept: list[Operator] = []
    taken_in: set[Operator] = set()
    for op in reversed(graph.operators):
        if op in taken_in:
            continue
        for chain in reversed([*chains_to(op)]):
            if joined := _as_one_op(graph, chain, finds_activations):
                taken_in.update(chain)
                op = joined
                break
        kept.append(op)
    return replace(graph, operators=kept[::-1])


def _as_one_op(graph: Graph, chain: list[Operator], finds_activations: bool) -> Operator | None:
    first, last = chain[0], chain[-1]
    if not (formula := _formula_of([*chain[:-1], replace(last, clip=None)])):
        return None
    joined = Operator("CURVE", [first.source], last.output, layer=last.layer, clip=last.clip)
    for kind, tolerance in _TOLERANCES.items() if finds_activations else ():
        known = replace(joined, kind=kind)
        with np.errstate(all="ignore"):
            if np.allclose(evaluate(formula, _X), KINDS[kind].in_float(known)(_X), 1e-6, tolerance):
                return known
    # A scaling at either end of the model may become an edge, and a sigmoid says what it gives.
    is_first_step = graph.only_reader(first.source) and not graph.last_step(first.source)
    scales_input = first.kind in SCALINGS and is_first_step
    is_own_op = last.kind in SCALINGS or KINDS[last.kind].head
    if scales_input or is_own_op or all(op.kind != "CURVE" for op in chain):
        return None
    return replace(joined, options={"Formula": formula})


def _formula_of(chain: Sequence[Operator]) -> str | None:
    """Of the last op's output, with x for all that the chain reads."""
    found: dict[Tensor, str] = {}
    for op in chain:
        formula = KINDS[op.kind].formula_of(op, *(found.get(x, "x") for x in op.sources))
        is_alike = all(x.shape == op.output.shape for x in op.sources)
        if not formula or not is_alike or len(formula) > _LONGEST_FORMULA:
            return None
        if limits := op.output_limits:
            formula = composed(f"maximum(x, {limits[0]})", formula)
            formula = formula if limits[1] == np.inf else f"minimum({formula}, {limits[1]})"
        found[op.output] = formula
    return found[chain[-1].output]
