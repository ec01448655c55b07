"""Which samples are fitted to, and which are held out."""

import math

import numpy as np

from wp_common.data.loading import Data, Samples
from wp_common.glitches import sound_rows
from wp_common.sampling import extreme_rows, shuffled_rows
from wp_compress.sample_checks import ANSWERS_FOR_A_POINT
from wp_graph.graph import Graph
from wp_graph.operators import KINDS
from wp_graph.operators.filters import Filters
from wp_graph.pooling.solver import MAX_SAMPLES

_HELD_OUT = (2000, 5000)  # the most, for a large network and for a small one
_HELD_OUT_WORK = 1e11  # multiply-adds
_BLENDS, _BLENDED_VALUES = 2000, 1 << 25  # large pictures get fewer
FITTED = "training"  # the kind of samples that stand in where none can be held out


def without_glitches(data: Data) -> Data:
    parts = [*data.splits.values()]
    targets = [[] if part.y is None else [part.y] for part in parts]
    masks = dict(zip(map(id, parts), sound_rows([part.x for part in parts], targets), strict=True))
    return data.map(lambda part: part if (rows := masks[id(part)]).all() else part.select(rows))


class Split:
    """Of the training samples. Only what is used is copied, so more data costs little."""

    def __init__(self, data: Data, graph: Graph, share: float, trains: bool) -> None:
        """The validation split is held out in place of that `share`, unless it is too small."""
        samples, validation = data.training, data.validation if data.train else None
        self.data = data
        weighted = (op for op in graph.operators if isinstance(KINDS[op.kind], Filters))
        work = sum(op.output.size * op.filter_bank()[0].size for op in weighted)
        most = int(np.clip(_HELD_OUT_WORK / max(work, 1), *_HELD_OUT))
        rows = shuffled_rows(len(samples), graph.is_stateful)
        wanted = max(math.ceil(share * len(rows)), 0 if trains else len(rows) - MAX_SAMPLES)
        count = min(wanted, most)
        if samples.recordings is not None:
            rows, count = _by_recording(samples.recordings, samples.y, rows, count)
        self.kind, self.held_out = "held-out", samples.select(rows[:count])
        if wanted and not count:  # no recording can be spared
            self.kind, self.held_out = FITTED, samples.select(rows[:most])
        if validation and (len(validation) >= ANSWERS_FOR_A_POINT or count < ANSWERS_FOR_A_POINT):
            picked = shuffled_rows(len(validation), graph.is_stateful)[:most]
            self.kind, self.held_out, count = "validation", validation.select(picked), 0
        self._rest = rows[count % len(rows) :]
        self.fitting = samples.select(self._rest[:MAX_SAMPLES])
        # Of all samples: a range is no choice, and what is rare may well be held out.
        rare = extreme_rows([*samples.x, *([] if samples.y is None else [samples.y])])
        self.extremes = samples.select(rare).x
        # A split that nothing is fitted to, or chosen on.
        self.unseen, self.unseen_kind = data.test, "test"
        if not data.test or data.test is samples:
            self.unseen = None if self.kind == "validation" else validation
            self.unseen_kind = "validation"

    def training(self) -> Samples:
        return self.data.training.select(self._rest)


def _by_recording(
    recordings: np.ndarray, y: np.ndarray | None, rows: np.ndarray, count: int
) -> tuple[np.ndarray, int]:
    """`rows` in another order, and about `count`, such that the first so many are whole recordings.

    Windows of one recording are too alike to judge each other. Each class keeps a recording.
    """
    origins = recordings[rows]
    classes = y[rows] if y is not None and y.ndim == 1 else np.zeros(len(rows))
    kept = origins[::-1][np.unique(classes[::-1], return_index=True)[1]]
    spare = np.random.default_rng(0).permutation(np.setdiff1d(origins, kept))
    sizes = np.bincount(origins)[spare]
    is_held = np.isin(origins, spare[np.cumsum(sizes) - sizes < count])
    return np.concatenate([rows[is_held], rows[~is_held]]), int(is_held.sum())


def blends(x: list[np.ndarray], classes: np.ndarray) -> list[np.ndarray]:
    """Each is a sample with up to half of another mixed in. All classes are drawn as often.

    The model has not learnt these, and many lie near the borders between its classes.
    """
    rng, odds = np.random.default_rng(0), 1 / np.bincount(classes)[classes]
    count = min(_BLENDS, max(_BLENDED_VALUES // sum(each[0].size for each in x), len(classes)))
    first, second = rng.choice(len(classes), (2, count), p=odds / odds.sum())
    shares = rng.uniform(0, 0.5, count).astype(np.float32)
    return [((1 - shares) * each[first].T + shares * each[second].T).T for each in x]
