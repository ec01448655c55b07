"""`pool_model`: a flat copy of a model, with the layers that suit wrapped in `WeightPool`."""

from collections import defaultdict
from collections.abc import Collection, Mapping

import keras

from wp_common import WeightPoolError
from wp_graph.pooling import layers
from wp_graph.pooling.settings import PoolSettings, require_whole
from wp_graph.pooling.terms import MAX_TERMS
from wp_graph.recurrence.pairs import StateNames
from wp_keras.copying import float_model_and_graph, wrapped_copy
from wp_keras.graphs.recurrent import with_projections
from wp_keras.graphs.tracing import layers_of
from wp_keras.loading.keras2_layers import plain_name


def pool_model(
    model: keras.Model,
    pool_size: int = 64,
    group_size: int = 8,
    activation_bits: int | Mapping[str, int] = 8,
    lut_bits: int = 8,
    *,
    pool_dense: bool = False,
    pool_first: bool = False,
    keep_int8: Collection[str] = (),
    sum_limit: int | None = None,
    mirrored: bool = True,
    distance: str = "euclidean",
    sparse: bool | None = None,
    terms: int | Mapping[str, int] = 1,
    state: StateNames = None,
) -> keras.Model:
    """Return a copy of `model` to fine-tune with `WeightPoolCallback`; `model` stays as it is.

        pooled = wp.pool_model(model)
        pooled.compile(optimizer="adam", loss="sparse_categorical_crossentropy")
        pooled.fit(x, y, epochs=10, callbacks=[wp.WeightPoolCallback()])

    A layer that could not be converted is refused here, by name.

    Args:
        pool_size: Vectors in the pool, 16 to 256.
        group_size: Weights in a vector: 4, 8 or 16.
        activation_bits: 1 to 8, for all pooled layers or by layer name (8 for the rest).
        lut_bits: Bits of a LUT entry: 4, 8 or 16. The pool is chosen so that the LUT is exact.
        pool_dense: Pool Dense layers too.
        pool_first: Pool layers with fewer channels than `group_size` too, padded with zeros.
        keep_int8: Names of layers to leave unpooled.
        sum_limit: The bound on a pool vector's subset sums. A small one is faster.
        mirrored: Make the pool's second half the negative of its first, which halves the work
            of building tables.
        distance: "euclidean", or the paper's "cosine", which applies to layers of one term.
        sparse: Make each pool vector three ±1s, whose tables are the fastest to build. It is the
            default, unless `lut_bits`, `sum_limit`, `mirrored`, `distance` or groups of 4 ask
            for a dense pool.
        terms: How many pool vectors, 1 to 5, add up to a weight vector: for all pooled layers, or
            by layer name (1 for the rest). Each term takes time and flash, and more than halves
            the error. A layer that is named is pooled, even a dense or a narrow one.
        state: For each input that is fed back, the name of its output, or "none" for no such input.
            The copy keeps that state itself, and is for `pool_untrained`.
    """
    settings = PoolSettings(pool_size, group_size, lut_bits, sum_limit, mirrored, distance, sparse)
    model, graph = float_model_and_graph(model, state)
    keep_int8 = layer_names(keep_int8)
    bits = _by_layer("activation_bits", activation_bits, 8, 8)
    counts = _by_layer("terms", terms, 1, MAX_TERMS)
    require_among(known := layers_of(model), [*keep_int8, *bits, *counts])
    keep_int8 = with_projections(keep_int8, known)
    candidates = layers.poolable_layers(graph)
    named = set(counts)
    if refused := sorted(named - {each.name for each in candidates} | named & {*keep_int8}):
        raise WeightPoolError(
            f"Layer '{refused[0]}' stays int8, so it has no terms; leave it out of terms."
        )
    chosen = {
        each.name: counts[each.name]
        for each in candidates
        if each.name in named
        or (each.name not in keep_int8 and each.suits(group_size, pool_dense, pool_first))
    }
    if not chosen:
        raise WeightPoolError(
            f"Nothing to pool: no convolution has {group_size} or more input channels; pool dense "
            "layers (pool_dense) or narrow ones (pool_first)."
        )
    return wrapped_copy(model, settings, chosen, bits)


def layer_names(names: Collection[str]) -> list[str]:
    return [plain_name(name) for name in ([names] if isinstance(names, str) else names)]


def require_among(known: Collection[str], names: Collection[str]) -> None:
    if unknown := sorted({*names} - {*known}):
        raise WeightPoolError(f"The model has no layer '{unknown[0]}'; see model.summary().")


def _by_layer(
    name: str, given: int | Mapping[str, int], default: int, most: int
) -> defaultdict[str, int]:
    if isinstance(given, Mapping):
        return defaultdict(lambda: default, {plain_name(k): v for k, v in given.items()})
    value = require_whole(name, given, 1, most)
    return defaultdict(lambda: value)
