"""Fine-tunes one choice of terms after another, each going on from the one before."""

from collections.abc import Mapping, Sequence

import keras

import wp_keras
from wp_compress.frontier import Choice
from wp_compress.resuming import Stages
from wp_compress.trials import Trial, Trials
from wp_keras.untrained import adopt_pool, solve
from wp_keras.wrapper import WeightPool

# From a start that loses more points than this, the weights have far to go. They get there sooner
# from the float ones, with longer steps, and with batch norm taking up each change of an index.
_FAR = 10.0
_NEAR_RATE, _FAR_RATE = 0.002, 0.003
_FIRST_HINT_WEIGHT = 30.0  # later stages start from activations that are near the teacher's


class Tuner:
    def __init__(self, trials: Trials, stages: Stages, untrained: Sequence[Trial]) -> None:
        self._trials, self._stages = trials, stages
        self._latest: keras.Model | None = None
        self._was_narrow = False
        self._stage_terms: list[Mapping[str, int]] = []
        worst = max(untrained, key=lambda trial: trial.choice.predicted_loss)
        self._loss_a_harm = (
            worst.estimate.loss / worst.choice.predicted_loss
            if worst.choice.predicted_loss
            else 1.0
        )

    def trained(self, choice: Choice, epochs: int) -> Trial:
        recipe, split, pool = self._trials.recipe, self._trials.split, self._trials.pool
        pooled, is_first = recipe.wrapped(choice.pooled), self._latest is None
        if choice.channels:
            pooled = self._trials.in_keras(self._trials.untrained(choice)).model
        elif self._latest and not self._was_narrow:
            _carry_over(self._latest, pooled, choice.terms)
        self._was_narrow = bool(choice.channels)
        is_near, self._latest = choice.predicted_loss * self._loss_a_harm <= _FAR, pooled
        if is_near:
            solve(pooled, split.fitting.x, pool, split.extremes)
        else:
            adopt_pool(pooled, pool)
            wp_keras.calibrate(pooled, split.fitting.x, extremes=split.extremes)
        # Terms that have been trained before need only settle.
        rate = (_NEAR_RATE if is_near else _FAR_RATE) / 2 ** self._stage_terms.count(choice.terms)
        self._stage_terms.append(choice.terms)
        with self._stages.next(pooled) as is_due:
            if is_due:
                train, seed = self._trials.training_samples(), self._stages.count
                wp_keras.fine_tune(
                    pooled,
                    recipe.given.in_keras,
                    train.x,
                    train.y,
                    epochs,
                    learning_rate=rate,
                    callbacks=[wp_keras.WeightPoolCallback(seed=seed, keep_glitches=True)],
                    hint_weight=_FIRST_HINT_WEIGHT if is_first else 0.0,
                    checkpoint=self._stages.folder,
                    seed=seed,
                    as_deployed=is_near,
                )
        return self._trials.of_model(choice, pooled, trained=True)


def _carry_over(source: keras.Model, target: keras.Model, terms: Mapping[str, int]) -> None:
    """A layer whose terms change starts from the weights that the rest has learnt to work with."""
    for layer in (layer for layer in target.layers if layer.weights):
        old = source.get_layer(layer.name)
        if layer.name not in terms or getattr(old, "terms", 0) == terms[layer.name]:
            layer.set_weights(old.get_weights())
            continue
        inner = layer.layer if isinstance(layer, WeightPool) else layer
        if isinstance(old, WeightPool):
            kernel = old.whole_weights().transpose(1, 2, 0) * old.filter_scales()
            inner.set_weights([kernel.reshape(inner.kernel.shape), old.layer.bias.numpy()])
        else:
            inner.set_weights(old.get_weights())
