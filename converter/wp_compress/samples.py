"""Which samples are fitted to, and which are held out."""

import math

import numpy as np

from wp_common.data.loading import Data, Samples
from wp_common.glitches import sound_rows
from wp_common.sampling import extreme_rows, shuffled_rows
from wp_compress.answers import ANSWERS_FOR_A_POINT
from wp_graph.graph import Graph
from wp_graph.operators import KINDS
from wp_graph.operators.filters import Filters
from wp_graph.pooling.solver import MAX_SAMPLES

# The most that are held out. A large network or large pictures get fewer, down to the first.
_HELD_OUT = (1000, 5000)
_MULTIPLY_ADDS, _VALUES = 1e11, 1 << 26  # for all of them together
_BLENDS = 2000
_CALIBRATED_IN_RUNS = 4000
FITTED = "training"  # the kind of samples that stand in where none can be held out


def without_glitches(data: Data) -> Data:
    parts = [*data.splits.values()]
    targets = [[] if part.y is None else [part.y] for part in parts]
    masks = dict(zip(map(id, parts), sound_rows([part.x for part in parts], targets), strict=True))
    return data.map(lambda part: part if (rows := masks[id(part)]).all() else part.select(rows))


class Split:
    """Of the training samples. Only what is used is copied, so more data costs little."""

    def __init__(
        self, data: Data, graph: Graph, share: float, trains: bool, budget: float = 1
    ) -> None:
        """The validation split is held out in place of that `share`, unless it is too small."""
        samples, validation = data.training, data.validation if data.train else None
        self.data = data
        most = most_measured(graph, budget)
        rows = shuffled_rows(len(samples), graph.is_stateful)
        wanted = max(math.ceil(share * len(rows)), 0 if trains else len(rows) - MAX_SAMPLES)
        count = min(wanted, most)
        # A stateful model's samples do not overlap, so stretches of one recording will do.
        if samples.recordings is not None and (samples.recordings.any() or not graph.is_stateful):
            rows, count = _by_recording(samples.recordings, samples.y, rows, count)
        self.kind, self.held_out = "held-out", samples.select(rows[:count])
        if wanted and not count:  # no recording can be spared
            self.kind, self.held_out = FITTED, samples.select(rows[:most])
        if validation and (len(validation) >= ANSWERS_FOR_A_POINT or count < ANSWERS_FOR_A_POINT):
            picked = shuffled_rows(len(validation), graph.is_stateful)[:most]
            self.kind, self.held_out, count = "validation", validation.select(picked), 0
        self.is_unseen = self.kind == "validation" or not data.train  # by the float model
        self.for_tuning = self.held_out  # which far faults would decide alone
        self.held_out = data.with_faults(self.held_out, graph.is_stateful)
        self._rest = rows[count % len(rows) :]
        self.fitting = samples.select(self._rest[:MAX_SAMPLES])
        # Of all samples: a range is no choice, and what is rare may well be held out.
        rare = extreme_rows([*samples.x, *([] if samples.y is None else [samples.y])])
        if graph.is_stateful:  # whose extremes build up over many samples
            rare = np.concatenate([rows[:_CALIBRATED_IN_RUNS], rare])
        self.extremes = samples.select(rare).x
        # A split that nothing is fitted to, or chosen on.
        self.unseen, self.unseen_kind = data.test, "test"
        if not data.test or data.test is samples:
            self.unseen = None if self.kind == "validation" else validation
            self.unseen_kind = "validation"

    def training(self) -> Samples:
        return self.data.training.select(self._rest)


def most_measured(graph: Graph, budget: float) -> int:
    """Samples, so that a trial's time and memory have a limit. A small budget needs more."""
    weighted = (op for op in graph.operators if isinstance(KINDS[op.kind], Filters))
    work = sum(op.output.size * op.filter_bank()[0].size for op in weighted)
    values = sum(tensor.size for tensor in (*graph.inputs, *graph.outputs))
    most = np.clip(min(_MULTIPLY_ADDS / max(work, 1), _VALUES / values), *_HELD_OUT)
    return math.ceil(max(most, ANSWERS_FOR_A_POINT / max(budget, 0.01)))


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
    count = min(_BLENDS, max(_VALUES // 2 // sum(each[0].size for each in x), len(classes)))
    first, second = rng.choice(len(classes), (2, count), p=odds / odds.sum())
    shares = rng.uniform(0, 0.5, count).astype(np.float32)
    return [((1 - shares) * each[first].T + shares * each[second].T).T for each in x]
