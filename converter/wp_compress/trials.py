"""Makes a choice of terms and channels into a network."""

from collections.abc import Collection
from dataclasses import replace
from functools import cached_property

import keras
import numpy as np

from wp_common.data.loading import Samples
from wp_compress.frontier import Choice
from wp_compress.meter import Meter, Trial
from wp_compress.recipe import Recipe
from wp_compress.samples import Split
from wp_graph.formats.tflite import write_model
from wp_graph.passes.calibration import calibrate
from wp_graph.pooling.biases import correct_biases
from wp_graph.pooling.layers import SharedPool
from wp_graph.pooling.sensitivity import predict_losses
from wp_graph.pooling.solver import SolvedLayer, Solver
from wp_keras.graphs.equivalence import trained_graph
from wp_keras.graphs.importing import graph_of
from wp_keras.graphs.state import write_calibration, write_weights
from wp_keras.graphs.tracing import layers_of


class Trials:
    """All of them share the float graph's weights, and its activations on the samples."""

    def __init__(self, recipe: Recipe, split: Split, pool: SharedPool) -> None:
        self.recipe, self.split, self.pool = recipe, split, pool
        self.meter = Meter(recipe, split)

    def layer_losses(self, names: Collection[str]) -> dict[str, np.ndarray]:
        """What each of these layers is predicted to lose, by its terms."""
        graph, x = self.recipe.given.graph, self.split.fitting.x
        return predict_losses(graph, names, [], x, self.pool, self.meter.judge.predicted_loss)[0]

    @cached_property
    def _solver(self) -> Solver:
        return Solver(self.recipe.given.graph, self.split.fitting.x, self.pool)

    def untrained(self, choice: Choice, budget: float | None = None) -> Trial:
        """With a `budget`, it is measured only until it has clearly passed or failed."""
        graph, solved = self.recipe.given.graph.copy(), dict[str, SolvedLayer]()
        if choice.pooled or choice.channels:
            graph, solved = self._solver.solve(self.recipe.requests(choice.pooled), choice.channels)
        graph.task = self.recipe.task
        calibrate(graph, self.split.fitting.x, self.split.extremes)
        correct_biases(graph, self.split.fitting.x, solved)
        return self.meter.logged(self.meter.measured(Trial(choice, graph, solved), budget))

    def of_model(self, choice: Choice, model: keras.Model, trained: bool) -> Trial:
        trial = Trial(choice, trained_graph(model), {}, model, trained)
        return self.meter.logged(self.meter.measured(trial))

    def in_keras(self, trial: Trial) -> Trial:
        """The same as a Keras model. It is measured anew if its float32 weights tip a rounding."""
        if trial.model is not None:
            return trial
        model = self.recipe.wrapped(trial.choice.pooled, trial.choice.channels)
        write_weights(layers_of(model), trial.solved, self.pool)
        write_calibration(model, trial.graph)
        rebuilt = replace(trial, graph=graph_of(model), model=model)
        if write_model(rebuilt.twin) == write_model(trial.twin):
            return rebuilt
        return self.meter.measured(Trial(trial.choice, rebuilt.graph, model=model))

    def training_samples(self) -> Samples:
        """Without labels, unless they are the classes of the model's output."""
        train = self.split.training()
        return train if self.meter.judge.teaches_labels else Samples(train.x)
