"""Makes one op of a normalization that is spelt out in means, squares and a root.

It is known by its values, so every spelling of every format is the same to this pass.
"""

import dataclasses
from collections.abc import Iterator

import numpy as np

from wp_graph.executor import run, run_operator
from wp_graph.graph import Graph, Operator, Tensor
from wp_graph.operators.layer_norm import sets_of, with_scaling

_MEANS = ("MEAN", "AVERAGE_POOL_2D")
_ENDS = ("ADD", "SUB", "MUL", "AFFINE", "RESCALE")
_MOVES = ("RESHAPE", "TRANSPOSE", "RESIZE_NEAREST_NEIGHBOR")
_PARTS = (*_MEANS, *_ENDS, *_MOVES, "CURVE", "RELU", "CLIP")
_MOST_PARTS = 48
_PROBE_SIZES = (0.0, 0.1, 0.3, 1.0, 1.0, 3.0, 10.0)
_TOLERANCE = 2e-4
_LEAST_EPSILON = 1e-12


def with_norms_joined(graph: Graph) -> Graph:
    """For a float graph with nothing folded. The last op that fits is the end of each."""
    places = {op.output: place for place, op in enumerate(graph.operators)}
    needed = set(graph.outputs)
    kept: list[Operator] = []
    for op in reversed(graph.operators):
        if not needed.isdisjoint(op.outputs):
            chains = [*_chains(graph.operators, places, op.output)] if op.kind in _ENDS else []
            # The end of a layer normalization is an RMS one, so those are tried last.
            tries = (_as_norm(chain, centred) for centred in (True, False) for chain in chains)
            ops = next(filter(None, tries), [op])
            needed.update(ops[0].inputs)
            kept[:0] = ops
    return dataclasses.replace(graph, operators=kept)


def _chains(ops: list[Operator], places: dict[Tensor, int], y: Tensor) -> Iterator[Graph]:
    """Each way to get `y` from one tensor of its size through a root, the shortest first."""
    unmade = {y}
    chain: list[Operator] = []
    while len(chain) < _MOST_PARTS:
        place = max(places.get(x, -1) for x in unmade)
        if place < 0 or (op := ops[place]).kind not in _PARTS:
            return
        # A quantized file clips what it holds on the way, as our op has no need to.
        chain = [dataclasses.replace(op, clip=None), *chain]
        unmade = unmade - {op.output} | set(op.sources)
        kinds = {each.kind for each in chain}
        has_root = "CURVE" in kinds and not kinds.isdisjoint(_MEANS)
        if has_root and len(unmade) == 1 and op.source.size == y.size:
            yield Graph([op.source], chain, [y])


def _as_norm(chain: Graph, is_centred: bool) -> list[Operator] | None:
    [x], [y] = chain.inputs, chain.outputs
    variance = next(op.source for op in chain.operators if op.kind == "CURVE")
    noise = np.random.default_rng(0).normal(0.5, 1, (len(_PROBE_SIZES), x.size))
    noise[3:5, 0] = 1e3, -1e3  # which show any limit on the results
    probes = (noise.T * _PROBE_SIZES).T.astype(np.float32)
    wanted, variances = run(dataclasses.replace(chain, outputs=[y, variance]), [probes])
    layouts = [(x.size // variance.size, 0), (x.shape[-1], variance.size)]
    for channels, groups in sorted(layouts):
        if (channels if groups else x.size) % variance.size or (groups and not is_centred):
            continue
        shape = x.shape if x.shape[-1] == channels else (1, x.size // channels, channels)
        op = _fitted(shape, groups, is_centred, probes, wanted, variances)
        if op:
            return _between(x, op, chain.operators[-1])
    return None


def _fitted(
    shape: tuple[int, ...],
    groups: int,
    is_centred: bool,
    probes: np.ndarray,
    wanted: np.ndarray,
    variances: np.ndarray,
) -> Operator | None:
    """The op that gives `wanted`, if there is one. The first probe is all zeros."""
    terms = [Tensor.constant("", np.full(shape[-1], term), "float64") for term in (1, 0)]
    x, y = Tensor("", shape, "float32"), Tensor("", shape, "float32")
    op = Operator("NORMALIZATION", [x, *terms], y, {"Groups": groups, "Centred": is_centred})
    # What the root reads may be a multiple of the variance, such as a sum of squares.
    sets = probes[-1].reshape(sets_of(op)).astype(float)
    own = sets.var(axis=(0, 2)).mean() if is_centred else np.square(sets).mean()
    floor = variances[0].mean(dtype=float)
    with np.errstate(all="ignore"):
        epsilon = floor * own / (variances[-1].mean(dtype=float) - floor)
        op.options["Epsilon"] = max(float(f"{epsilon:.5g}"), _LEAST_EPSILON)
        ours = run_operator(op, [probes[1:]]).reshape(-1, shape[-1]).astype(float)
        theirs = wanted[1:].reshape(ours.shape)
        spread = ours - ours.mean(axis=0) * is_centred
        gains = (spread * theirs).sum(axis=0) / (spread * ours).sum(axis=0)
        offsets = (theirs - gains * ours).mean(axis=0) * is_centred
        fits = np.allclose(gains * ours + offsets, theirs, _TOLERANCE, _TOLERANCE * theirs.std())
    return with_scaling(op, gains, offsets) if fits else None


def _between(x: Tensor, op: Operator, last: Operator) -> list[Operator]:
    """`op` in the place of `last`, with any reshapes that it needs."""
    ops = [op]
    op.layer, op.output.name = last.layer, f"{last.layer}.normalized"
    if op.source.shape == x.shape:
        op.inputs[0] = x
    else:
        op.source.name = f"{last.layer}.rows"
        ops.insert(0, Operator("RESHAPE", [x], op.source, layer=op.source.name))
    if op.output.shape == last.output.shape:
        op.output = last.output
    else:
        ops.append(Operator("RESHAPE", [op.output], last.output, layer=f"{last.layer}.reshape"))
    return ops
