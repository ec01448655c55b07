"""Makes a choice of terms into a model, with or without training, and measures it."""

import dataclasses
from collections.abc import Mapping

import keras
import numpy as np

import wp_keras
from wp_common.data import Samples
from wp_common.losses import Estimate
from wp_compress.frontier import Choice
from wp_compress.judge import Judge
from wp_compress.recipe import Recipe
from wp_compress.resuming import Stages
from wp_compress.samples import Split, converted_outputs
from wp_convert import Conversion
from wp_keras.inference import all_outputs
from wp_keras.lowering import lower
from wp_keras.tracing import trace
from wp_keras.untrained import solve
from wp_keras.wrapper import WeightPool, wrappers_of

# From a start that loses more points than this, the weights have far to go. They get there sooner
# from the float ones, with longer steps, and with batch norm taking up each change of an index.
_FAR = 10.0
_NEAR_RATE, _FAR_RATE = 0.002, 0.003


@dataclasses.dataclass
class Trial:
    choice: Choice
    model: keras.Model
    conversion: Conversion
    estimate: Estimate
    trained: bool = False
    saw_labels: bool = False

    def bound(self, budget: float) -> float:
        """The loss with a margin for its noise. Few samples must not use up the whole budget."""
        # A count of labels errs high as it is, since the float model has mostly learnt the
        # held-out samples and fine-tuning forgets them. That stands for a small margin.
        margin = self.estimate.noise - self.saw_labels * budget / 3
        return self.estimate.loss + float(np.clip(margin, 0, budget / 2))

    def passes(self, budget: float) -> bool:
        return self.bound(budget) <= budget


class Workshop:
    pool: tuple[np.ndarray, float] | None = None  # if None, each model finds its own

    def __init__(self, recipe: Recipe, split: Split, stages: Stages) -> None:
        self._recipe, self._split, self._stages = recipe, split, stages
        exact = all_outputs(recipe.model, split.held_out.x)
        self.judge = Judge(lower(trace(recipe.model)), exact, split.held_out.y, recipe.task)
        self._latest: keras.Model | None = None  # of training
        self._seen = 0.0, 1.0  # the most harm that was tried, and the loss for each unit of it
        self._stage_terms: list[Mapping[str, int]] = []

    def untrained(self, choice: Choice) -> Trial:
        trial = self.measured(choice, self._solved(self._recipe.copy(choice.pooled)))
        if choice.harm:
            self._seen = max(self._seen, (choice.harm, trial.estimate.loss / choice.harm))
        return trial

    def trained(self, choice: Choice, epochs: int) -> Trial:
        """Goes on from the model that was trained last."""
        pooled, is_first = self._recipe.copy(choice.pooled), self._latest is None
        if self._latest:
            _carry_over(self._latest, pooled, choice.terms)
        is_near, self._latest = choice.harm * self._seen[1] <= _FAR, pooled
        if is_near:
            self._solved(pooled)
        elif self.pool:
            for wrapper in (each for each in wrappers_of(pooled) if not each.clustered):
                wrapper.adopt_pool(*self.pool, latent_rate=1.0)
        # Terms that have been trained before need only settle.
        rate = (_NEAR_RATE if is_near else _FAR_RATE) / 2 ** self._stage_terms.count(choice.terms)
        self._stage_terms.append(choice.terms)
        with self._stages.next(pooled) as is_due:
            if is_due:
                train = self.training()
                wp_keras.fine_tune(
                    pooled,
                    self._recipe.model,
                    train.x,
                    train.y,
                    epochs,
                    learning_rate=rate,
                    hint_weight=30.0 * is_first,
                    checkpoint=self._stages.folder,
                    seed=self._stages.count,
                    as_deployed=is_near,
                )
        return self.measured(choice, pooled, trained=True)

    def training(self) -> Samples:
        """Without labels, unless they are the classes of the model's output."""
        train = self._split.training()
        return train if self.judge.teaches_labels else Samples(train.x)

    def measured(self, choice: Choice, pooled: keras.Model, trained: bool = False) -> Trial:
        conversion = self._recipe.convert(pooled)
        outputs = converted_outputs(conversion.model, pooled, self._split.held_out)
        saw_labels = trained and self.judge.teaches_labels
        estimate = self.judge.estimate(outputs, saw_labels)
        return Trial(choice, pooled, conversion, estimate, trained, saw_labels)

    def _solved(self, pooled: keras.Model) -> keras.Model:
        solve(pooled, self._split.fitting.x, self.pool, self._split.extremes)
        return pooled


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
