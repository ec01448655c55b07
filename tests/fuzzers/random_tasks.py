"""Seeded random graphs as users bring them: from a file of either Keras, for any task and units.

Each must keep the budget on fresh samples, or be refused or warned of for a true cause.

python -m tests.fuzzers.random_tasks FIRST_SEED COUNT
"""

import re
import sys
import tempfile
import warnings
from collections import Counter
from pathlib import Path

import keras
import numpy as np
import tf_keras

import wp_keras as wp
import wp_runtime
from tests.fuzzers.random_graphs import RandomGraph
from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.data.loading import Data, Samples
from wp_compress import compress
from wp_keras.graphs.importing import KerasImporter
from wp_keras.graphs.tracing import trace

TASKS = ("classes", "one logit", "regression", "autoencoder", "two heads")
FORMS = ("plain", "plain", "pixels", "raw", "raw", "raw, joined first", "raw, pooled first")
GIVEN, FRESH, CAUSES = 1000, 1000, 4  # samples, and the hidden numbers that they are made from
FRESH_ROWS = slice(GIVEN, GIVEN + FRESH)
BUDGET = 1.0


class RandomTask(RandomGraph):
    """The last layers are fitted by least squares, which stands in for training."""

    def __init__(self, seed, validation=0):
        """So many `validation` samples follow the others, and change nothing else."""
        self.validation, self.validation_rng = validation, np.random.default_rng([seed, 1])
        self.task, self.is_old = TASKS[seed % 5], seed % 2 == 1
        self.gates = ("sigmoid",) if self.is_old else RandomGraph.gates
        self.fits, self.x = [], []
        super().__init__(seed, tf_keras if self.is_old else keras)
        for layer in self.model.layers:
            if hasattr(layer, "momentum"):
                layer.momentum = 0.0
        self.model(self.packed(slice(256)), training=True)
        for dense, features, targets in self.fits:
            rows = slice(GIVEN + FRESH)
            seen = self.keras.Model(self.model.input, features)(self.packed(rows))
            seen, targets = np.asarray(seen, float), targets[rows]
            centred = seen - seen.mean(axis=0)
            ridge = (0.1 * np.square(centred).sum(axis=0).mean() + 1e-9) * np.eye(seen.shape[1])
            kernel = np.linalg.solve(centred.T @ centred + ridge, centred.T @ targets)
            kernel *= targets.std(axis=0).mean() / max((centred @ kernel).std(), 1e-3)
            dense.set_weights([kernel, targets.mean(axis=0) - seen.mean(axis=0) @ kernel])
        self.exact = [np.asarray(y) for y in keras.tree.flatten(self.model(self.packed()))]
        self.y = self.labels()

    def packed(self, rows=slice(None)):
        return [x[rows] for x in self.x] if len(self.x) > 1 else self.x[0][rows]

    def drawn(self, distribution, *shape):
        """Random values of that shape for each sample."""
        parts = (self.rng, GIVEN + FRESH), (self.validation_rng, self.validation)
        return np.concatenate([getattr(rng, distribution)(size=(n, *shape)) for rng, n in parts])

    def units(self, channels):
        spreads = 10 ** self.rng.uniform(-2, 2, channels)
        return spreads, spreads * self.rng.choice([0, 3, 2000], channels)

    def front(self, inputs):
        self.causes = self.drawn("normal", CAUSES)
        form = self.pick(*FORMS)
        means, variances, parts = [], [], []
        for each in inputs:
            shape = tuple(each.shape[1:])
            mixes = self.rng.normal(size=(CAUSES, *shape)) + self.rng.normal(
                size=(CAUSES, *[1] * self.rank, shape[-1])
            )
            x = np.tanh(np.tensordot(self.causes, mixes, 1) / 3)
            self.plain = x = x + 0.05 * self.drawn("normal", *shape)
            if form == "pixels":
                x = np.clip(np.round(127.5 * (x + 1)), 0, 255)
                each = self.layers.Rescaling(1 / 127.5, -1)(each)
            elif form != "plain":
                spreads, centres = self.units(shape[-1])
                x = x * spreads + centres
                means, variances = [*means, *centres], [*variances, *spreads**2]
                if form == "raw, pooled first":  # which no edge can mend
                    each = self.layer("MaxPooling", 2, 1, "same")(each)
                if form != "raw, joined first":
                    each = self.layers.Normalization(mean=centres, variance=spreads**2)(each)
            self.x.append(x.astype("float32"))
            parts.append(each)
        joined = super().front(parts)
        if form == "raw, joined first":
            return self.layers.Normalization(mean=means, variance=variances)(joined)
        return joined

    def activation(self):
        if not self.is_old:
            return super().activation()
        layers = self.layers
        return self.pick(
            *map(layers.Activation, ("relu", "relu", "tanh", "swish", "sigmoid")),
            layers.Activation(layers.ReLU(6.0)),
            layers.Activation(layers.LeakyReLU(0.1)),
            lambda x: x * layers.ReLU(6.0)(x + 3.0) * (1 / 6),
        )

    def heads(self, x):
        x = self.layer(self.pick("GlobalAveragePooling", "GlobalMaxPooling"))(x)
        if self.task == "autoencoder":
            values = self.fitted(x, self.plain.reshape(len(self.plain), -1))
            return [self.in_units(self.layers.Reshape(self.plain.shape[1:])(values))]
        heads = []
        if self.task in ("regression", "two heads"):
            heads.append(self.in_units(self.fitted(x, self.causes[:, : self.pick(1, 3)])))
        if self.task != "regression":
            count = 1 if self.task == "one logit" else self.pick(2, 5, 10)
            logits = self.causes @ self.rng.normal(0, 2.5, (CAUSES, count))
            logits[:, -1] -= self.pick(0, 0, 7)  # a rare class
            self.head = self.pick(None, "sigmoid" if count == 1 else "softmax")
            heads.append(self.fitted(x, logits, self.head))
        return heads

    def fitted(self, x, targets, activation=None):
        self.fits.append((dense := self.layers.Dense(targets.shape[1], activation), x, targets))
        return dense(x)

    def in_units(self, x):
        if self.pick(True, False):
            return x
        spreads, centres = self.units(x.shape[-1])
        return self.layers.Rescaling(spreads.tolist(), centres.tolist())(x)

    def labels(self):
        if self.task == "regression":
            return self.exact[0]
        if self.task == "autoencoder":  # normal or faulty
            return (self.drawn("random") < 0.05).astype(int)
        logits = self.logits(self.exact[-1])
        return (logits + self.drawn("gumbel", logits.shape[1])).argmax(axis=1)

    def logits(self, scores):
        if self.head == "sigmoid":
            scores = np.hstack([1 - scores, scores])
        scores = np.log(np.maximum(scores, 1e-30)) if self.head else scores
        return np.hstack([0 * scores, scores]) if scores.shape[1] == 1 else scores

    def losses(self, outputs):
        """For each output, each fresh sample's loss in the budget's units."""
        for number, (ours, exact) in enumerate(zip(outputs, self.exact, strict=True)):
            exact = exact[FRESH_ROWS]
            if self.task not in ("regression", "autoencoder") and number == len(outputs) - 1:
                labels = self.y[FRESH_ROWS]
                was, now = (self.logits(e).argmax(axis=1) == labels for e in (exact, ours))
                yield 100 * (was.astype(float) - now)
            else:
                squares = np.square(ours.astype(float) - exact).reshape(FRESH, -1)
                yield (
                    100 * squares.mean(axis=1) / max(exact.astype(float).var(axis=0).mean(), 1e-30)
                )


def moves_the_outputs(model, name, low, high, x):
    """How much, in percent of the variance, Keras's own outputs move when one tensor has 8 bits."""
    tensors = KerasImporter(traced := trace(model)).tensors
    named = {tensor.name: value for value, tensor in tensors.items()}  # the last that is folded in
    named |= dict(zip(traced.output_names, traced.outputs, strict=True))

    def outputs(coarse):
        def rounded(value, values):
            step = np.ptp([0, low, high]) / 255
            return np.round(np.clip(values, low, high) / step) * step if value is coarse else values

        given = list(map(rounded, traced.inputs, x))
        ends = traced.run(given, lambda call, a: rounded(call.output, np.asarray(call.layer(a))))
        return [each.astype(float) for each in ends]

    pairs = zip(outputs(named[name]), outputs(None), strict=True)
    shares = [np.square(a - b).mean(axis=0) / (b.var(axis=0) + 1e-30) for a, b in pairs]
    return 100 * max(share.mean() for share in shares)


def outcome(seed, folder, validation=0):
    """The verdict, or "refused", and then its figures. A loss that it does not admit raises."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        case = RandomTask(seed, validation)
        case.model.save(path := folder / f"{seed}{case.pick('.h5', '.keras')}")
        samples = Samples(case.x, case.y)
        given, fresh = samples.select(slice(GIVEN)), samples.select(FRESH_ROWS)
        data = (
            Data(given, validation=samples.select(slice(-validation, None)))
            if validation
            else given
        )
        options = {"epochs": case.pick(0, 0, 0, 0, 1), "optimize": case.pick("speed", "size")}
        try:
            result = compress(path, data, **options)
        except WeightPoolError as error:
            if "ayer '" not in str(error):
                raise
            assert "once " not in str(error), error  # all these layers have their equals
            return f"refused: {error}"
        run = wp_runtime.run(result.conversion.model, fresh)
    said = " ".join(str(w.message) for w in caught if w.category is WeightPoolWarning)
    losses = list(case.losses(run.real_outputs))
    figures = f"{case.task}, lost {', '.join(f'{each.mean():.2f}' for each in losses)}"
    has_classes = case.task not in ("regression", "autoencoder")
    assert has_classes or run.accuracy is None, figures
    if blamed := re.search(r"256 steps \w+ \w+ '([^']+)' \((\S+) to (\S+)\)", said):
        flat = wp.pool_model(wp.load_model(path))  # still float, with separable layers split
        moved = moves_the_outputs(flat, blamed[1], float(blamed[2]), float(blamed[3]), given.x)
        assert moved > 0.1 * BUDGET, f"{said} But that moves the outputs by {moved:.2g}%"
    assert result.verdict.reason in said
    if result.verdict.name == "over":
        return f"over: {figures}: {said}"
    assert all(e.mean() - 3 * e.std() / np.sqrt(FRESH) <= BUDGET for e in losses), figures
    return f"{result.verdict.name}: {figures}{f': {said}' * bool(said)}"


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    verdicts = Counter()
    with tempfile.TemporaryDirectory() as scratch:
        for seed in range(first, first + count):
            try:
                told = outcome(seed, Path(scratch))
            except Exception as error:
                told = f"FAILED: {type(error).__name__}: {error}"
            print(seed, told[:500], flush=True)
            verdicts[told.split(":")[0]] += 1
    print(dict(verdicts))
    sys.exit("FAILED" in verdicts)
