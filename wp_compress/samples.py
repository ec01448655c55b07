"""Which samples are fitted to, and which are held out."""

import math

import numpy as np

from wp_common.data import Samples
from wp_common.sampling import extreme_rows
from wp_graph.graph import Graph
from wp_graph.operators import KINDS
from wp_graph.operators.filters import Filters
from wp_pool.solver import MAX_SAMPLES

_HELD_OUT = (2000, 5000)  # the most, for a large network and for a small one
_HELD_OUT_WORK = 1e11  # multiply-adds


class Split:
    """Of the training samples. Only what is used is copied, so more data costs little."""

    def __init__(self, samples: Samples, graph: Graph, share: float, trains: bool) -> None:
        weighted = (op for op in graph.operators if isinstance(KINDS[op.kind], Filters))
        work = sum(op.output.size * op.filter_bank()[0].size for op in weighted)
        rows = np.random.default_rng(0).permutation(len(samples))
        wanted = max(math.ceil(share * len(rows)), 0 if trains else len(rows) - MAX_SAMPLES)
        count = min(wanted, int(np.clip(_HELD_OUT_WORK / max(work, 1), *_HELD_OUT)))
        self._samples, self._rest = samples, rows[count % len(rows) :]
        self.held_out = samples.select(rows[:count])
        self.fitting = samples.select(self._rest[:MAX_SAMPLES])
        # Of all samples: a range is no choice, and what is rare may well be held out.
        rare = extreme_rows([*samples.x, *([] if samples.y is None else [samples.y])])
        self.extremes = samples.select(rare).x

    def training(self) -> Samples:
        return self._samples.select(self._rest)
