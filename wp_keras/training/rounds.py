"""Keeps fine-tuning from ending worse than it began."""

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np

_WARMUP = 1 / 30  # of a round
_SLOWDOWN = 3.0
_PATIENCE = 2  # rounds


class Rounds(keras.callbacks.Callback):
    """Trains in rounds of some epochs, in each of which the rate rises and then falls to zero.

    A round that raises the loss is undone. One that does not lower it by a standard error slows
    those that follow, and a second such round ends the training.
    """

    def __init__(
        self, rate: float, epochs: int, losses: Callable[[], np.ndarray], kept: keras.Model
    ) -> None:
        """`losses` gives that of each held-out sample, for the weights that `kept` has now."""
        super().__init__()
        self._rate, self._epochs, self._losses, self._kept = rate, epochs, losses, kept
        self._best_losses, self._best_weights = losses(), kept.get_weights()
        self._idle_rounds = 0

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._epoch = epoch % self._epochs

    def on_train_batch_begin(self, batch: int, logs: Any = None) -> None:
        done = (self._epoch + (batch + 0.5) / self.params["steps"]) / self._epochs
        share = min(done / _WARMUP, (1 + math.cos(math.pi * done)) / 2)
        self.model.optimizer.learning_rate = share * self._rate / _SLOWDOWN**self._idle_rounds

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        if (epoch + 1) % self._epochs:
            return
        losses = self._losses()
        gains = self._best_losses - losses
        if gains.mean() > 0:
            self._best_losses, self._best_weights = losses, self._kept.get_weights()
        else:
            self._kept.set_weights(self._best_weights)
        if not gains.mean() > gains.std() / math.sqrt(len(gains)):
            self._idle_rounds += 1
        if self._idle_rounds == _PATIENCE:
            self.model.stop_training = True
