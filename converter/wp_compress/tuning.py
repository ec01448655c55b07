"""Fine-tunes one choice after another. None ends worse than it began."""

from collections.abc import Sequence

import keras
import numpy as np

import wp_keras
from wp_common.data.samples import Samples
from wp_compress.frontier import Choice
from wp_compress.meter import Trial
from wp_compress.resuming import Stages
from wp_compress.trials import Trials
from wp_graph.pooling.biases import correct_biases
from wp_graph.pooling.layers import SharedPool
from wp_graph.pooling.solver import SolvedLayer
from wp_keras.graphs.importing import graph_of
from wp_keras.graphs.state import write_weights
from wp_keras.graphs.tracing import layers_of
from wp_keras.wrapper import WeightPool

_WEIGHTS_A_SAMPLE = 100
# From a start that loses fewer budgets, training may find no better indices than the solver's. So
# it is tried only with few enough samples to be quick.
_FAR, _QUICK_SAMPLES = 10.0, 16_000


def are_few(samples: Samples, model: keras.Model) -> bool:
    """Too few for its indices and statistics, or to learn from their labels but by heart."""
    kernels = (each for each in model.weights if each.name == "kernel")
    return _WEIGHTS_A_SAMPLE * len(samples) < sum(np.prod(each.shape) for each in kernels)


class Tuner:
    def __init__(self, trials: Trials, stages: Stages, untrained: Sequence[Trial]) -> None:
        self._trials, self._stages = trials, stages
        self._untrained = list(untrained)
        self._trained: list[Trial] = []

    def trained(self, choice: Choice, epochs: int) -> Trial:
        """Or else the best trial of that choice so far, if training does not improve on it."""
        trials, train = self._trials, self._trials.training_samples()
        if all(each.choice != choice for each in self._untrained):
            self._untrained.append(trials.untrained(choice))
        alike = [each for each in (*self._untrained, *self._trained) if each.choice == choice]
        start = trials.meter.measured(alike[-1])
        model = trials.in_keras(alike[0]).model
        is_scarce = are_few(train, trials.recipe.given.in_keras)
        is_far = alike[0].estimate.loss > _FAR * trials.recipe.options.budget
        is_free = not is_scarce and (is_far or not choice.pooled or len(train) < _QUICK_SAMPLES)
        # Indices that stay must be the solver's, which are better than the nearest.
        source = self._trained[-1] if is_free and self._trained else start
        if source.trained:
            _carry_over(source.model, model, trials.pool)
        if is_scarce:
            train = Samples(train.x)
        has_gained = is_free and self._tune(model, choice, train, epochs, as_deployed=False)
        has_gained = has_gained or self._tune(model, choice, train, epochs, as_deployed=True)
        if not has_gained:
            return start
        corrections: dict[str, SolvedLayer] = {}
        correct_biases(graph_of(model), trials.split.fitting.x, corrections)
        write_weights(layers_of(model), corrections, trials.pool)
        trial = trials.of_model(choice, model, trained=True)
        if trial.estimate.loss >= start.estimate.loss:
            return start
        self._trained.append(trial)
        return trial

    def _tune(
        self, model: keras.Model, choice: Choice, train: Samples, epochs: int, as_deployed: bool
    ) -> bool:
        """Says whether any of the training was kept."""
        before = [each.numpy() for each in model.trainable_weights]
        with self._stages.next(model) as is_due:
            if is_due:
                wp_keras.fine_tune(
                    model,
                    self._trials.recipe.given.in_keras,
                    train.x,
                    train.y,
                    epochs,
                    checkpoint=self._stages.folder,
                    as_deployed=as_deployed,
                    held_out=self._trials.split.for_tuning,
                    extremes=self._trials.split.extremes,
                    channels=choice.channels,
                    pace=1.0 if as_deployed else 1 / (1 + len(self._trained)),
                    seed=self._stages.count,
                )
        return not all(map(np.array_equal, before, model.trainable_weights))


def _carry_over(source: keras.Model, target: keras.Model, pool: SharedPool) -> None:
    """Each layer that has kept its shape starts from the weights that it has learnt."""
    known = {layer.name: layer for layer in source.layers}
    for layer in target.layers:
        old = known.get(layer.name, layer)
        inner, old_inner = (getattr(each, "layer", each) for each in (layer, old))
        if [w.shape for w in inner.weights] != [w.shape for w in old_inner.weights]:
            continue
        if getattr(old, "terms", 0) == getattr(layer, "terms", 0):
            layer.set_weights(old.get_weights())
            continue
        inner.set_weights(old_inner.get_weights())
        if isinstance(old, WeightPool):
            kernel = old.whole_weights().transpose(1, 2, 0) * old.filter_scales()
            inner.kernel.assign(kernel.reshape(inner.kernel.shape))
        if isinstance(layer, WeightPool):
            layer.adopt_pool(pool.vectors, pool.step)
