"""Normalizations that a file has as one op. `passes/norms.py` finds those that it spells out."""

import math
from dataclasses import replace

import numpy as np

from wp_graph.formats.importing.importer import Importer, View
from wp_graph.formats.importing.transposes import LazyTranspose, Value, plain


def standardized(b: Importer, x: Value, axis: int, epsilon: float, is_centred: bool) -> Value:
    """Over that axis and all after it, with no gain and no offset."""
    count = math.prod(x.shape[b.axis(axis, len(x.shape)) :])
    if isinstance(x, LazyTranspose):
        owners, stored = x.as_stored(np.arange(x.size) // count), x.stored
        groups, channels = x.size // count, stored.tensor.shape[-1]
        by_group = np.arange(channels) * groups // channels
        is_grouped = not channels % groups and (owners.reshape(-1, channels) == by_group).all()
        if is_grouped and is_centred:
            y = b.normalization(stored.tensor, epsilon, groups, is_centred)
            return replace(x, stored=View(y, stored.shape))
        if not np.ptp(owners.reshape(-1, count), axis=1).any():
            made = standardized(b, stored.reshaped((groups, count)), 1, epsilon, is_centred)
            return replace(x, stored=plain(b, made).reshaped(stored.shape))
    rows = b.by_last_axis(plain(b, x).reshaped((x.size // count, count)))
    return View(b.normalization(rows, epsilon, 0, is_centred), x.shape)
