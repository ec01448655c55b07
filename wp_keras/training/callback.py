"""The callback that turns an ordinary `fit` into pooled, quantization-aware training."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common import WeightPoolError
from wp_common.errors import warn
from wp_common.glitches import sound_rows
from wp_common.sampling import Reservoir, extreme_rows
from wp_common.verdict import Finding
from wp_graph.diagnosis import FakeQuantized
from wp_keras.calibration import calibrate
from wp_keras.graphs.equivalence import require_faithful
from wp_keras.graphs.importing import graph_of
from wp_keras.graphs.tracing import trace
from wp_keras.ranges import keepers_of, store_task
from wp_keras.training.onednn import suggest_onednn
from wp_keras.training.review import blame_frozen, findings, task_of_fit
from wp_keras.untrained import adopt_pool, checked_wrappers, pool_of
from wp_keras.wrapper import FROZEN, is_pooled

_REVIEWED_SAMPLES = 512
SEARCH_PERIOD = 8  # steps; a search for several terms takes several steps' time, and finds little


class WeightPoolCallback(keras.callbacks.Callback):
    """Finds the pool, steers the indices, and keeps statistics and ranges current.

        pooled.fit(x, y, epochs=10, callbacks=[wp.WeightPoolCallback()])

    Before the first step it clusters the weights, unless the model has a pool already. After
    every epoch, and before any validation, it takes batch norm's statistics and the activation
    ranges again, from a fair draw of all batches so far and from their extremes. So what `fit`
    validates, and what a checkpoint saves, is what the device would compute. At the end it warns
    if much was lost, and of where; `wp-convert` repeats that.

    Args:
        pull: How strongly, at the end of the run, latent weights are drawn to their pool vectors,
            as a share of their gradient. It grows from 0, so indices settle little by little.
        hysteresis: The margin, at the end of the run, by which another pool vector must be
            nearer to take an index. It grows from 0.
        fixed_share: The last part of the run, in which no index changes.
        calibration_samples: How many samples are kept. None is saved.
        keep_glitches: Let every sample set the ranges, even one with a stray value.
        seed: For the clustering.
    """

    def __init__(
        self,
        *,
        pull: float = 0.2,
        hysteresis: float = 0.0,
        fixed_share: float = 0.1,
        calibration_samples: int = 2048,
        keep_glitches: bool = False,
        seed: int = 0,
    ) -> None:
        super().__init__()
        if hysteresis < 0 or not (0 <= pull <= 1 and 0 <= fixed_share <= 1):
            raise WeightPoolError(
                "WeightPoolCallback needs hysteresis >= 0, and a pull and fixed_share from 0 to 1."
            )
        self.pull, self.hysteresis, self.fixed_share = pull, hysteresis, fixed_share
        self.calibration_samples, self.seed = calibration_samples, seed
        self.keep_glitches = keep_glitches
        self._kept = Reservoir(calibration_samples, seed)
        self._stale = False
        self._train: Any = None  # the model's own functions, which this callback stands before
        self._test: Any = None

    def on_train_begin(self, logs: Any = None) -> None:
        start = require_faithful(self.model)  # refuse now what could not be converted afterwards
        is_plain = keepers_of(self.model) and not is_pooled(self.model)  # all its layers are int8
        self._wrappers = [] if is_plain else checked_wrappers(self.model)
        self._traced = trace(self.model)
        self._kept = Reservoir(max(self.calibration_samples, 1), self.seed)
        is_fresh = not any(wrapper.clustered for wrapper in self._wrappers)
        self._start = start if is_fresh else None
        self._report([])
        if is_fresh and (cause := blame_frozen(self.model)):
            self._report([Finding(f"The model will lose accuracy; {cause}.")])
        suggest_onednn()
        self._steps_per_epoch = self.params.get("steps")
        self._steps_taken, self._steering = 0, (-1.0, -1.0)
        # Keras shows callbacks no data, so this one stands between fit and the train function.
        function = self.model.train_function
        self._train = left._train if (left := _left_behind(function)) else function
        self.model.train_function = self._step

    def on_epoch_begin(self, epoch: int, logs: Any = None) -> None:
        self._epoch, self._step_in_epoch = epoch, 0

    def on_test_begin(self, logs: Any = None) -> None:
        self._settle()
        function = self.model.test_function
        self._test = left._test if (left := _left_behind(function)) else function
        if self._kept:
            self._simulated = FakeQuantized(graph_of(self.model))
            self.model.test_function = self._test_step

    def on_test_end(self, logs: Any = None) -> None:
        self.model.test_function = self._test

    def on_epoch_end(self, epoch: int, logs: Any = None) -> None:
        self._steps_per_epoch = self._steps_per_epoch or self._step_in_epoch
        self._settle()

    def on_train_end(self, logs: Any = None) -> None:
        self.model.train_function = self._train
        if getattr(self.model.optimizer, "use_ema", False):  # fit has just swapped the weights
            self._stale = bool(self._kept)
            self._settle()
        samples = self._sound_samples(warns=True)[0] if self._kept else []
        if samples and not getattr(self.model, "is_distilling", False):
            x, y = self._split([each[:_REVIEWED_SAMPLES] for each in samples])
            store_task(self.model, task_of_fit(self.model, x, y))
            if found := findings(self.model, self._start, x, y):
                self._report(found)
        self._kept = Reservoir(0, self.seed)
        for wrapper in self._wrappers:
            wrapper.searching.assign(True)

    def _step(self, iterator: Iterator[Any]) -> Any:
        batches = list(itertools.islice(iterator, self.model.steps_per_execution))
        if not batches:
            self._settle()
            raise StopIteration
        for batch in batches:
            self._remember(batch)
        if self._steps_taken == 0 and not all(wrapper.clustered for wrapper in self._wrappers):
            adopt_pool(self.model, pool_of(self.model, graph_of(self.model), self.seed))
            self._calibrate(batch_norm=True)
        elif self._steps_taken in (4, 16, 64, 256):  # activations move fastest at the start
            self._calibrate(batch_norm=False)
        self._steer()
        self._supervise(True)
        try:
            logs = self._train(iter(batches))
        finally:
            self._supervise(False)
        self._stale = True
        self._steps_taken += 1
        self._step_in_epoch += len(batches)
        if self._step_in_epoch == self._steps_per_epoch:
            self._settle()  # now, so that a checkpoint listed before this callback sees it
        return logs

    def _supervise(self, is_on: bool) -> None:
        for wrapper in self._wrappers:
            wrapper.supervised = is_on

    def _test_step(self, iterator: Iterator[Any]) -> Any:
        """Validation gets its inputs on the device's grid."""
        batches = list(itertools.islice(iterator, self.model.steps_per_execution))
        if not batches:
            raise StopIteration
        return self._test(map(self._rounded, batches))

    def _rounded(self, batch: Any) -> Any:
        x, *rest = keras.utils.unpack_x_y_sample_weight(batch)
        inputs = self._inputs_of(x)
        if not all(isinstance(each, tf.Tensor) and each.dtype.is_floating for each in inputs):
            return batch  # whole numbers lie on the grid, and replicas' parts are left alone
        rounded = {
            id(each): tf.cast(self._simulated.of_input(number, each.numpy()), each.dtype)
            for number, each in enumerate(inputs)
        }
        x = keras.tree.map_structure(lambda each: rounded.get(id(each), each), x)
        return keras.utils.pack_x_y_sample_weight(x, *rest)

    def _remember(self, batch: Any) -> None:
        for part in self.model.distribute_strategy.experimental_local_results(batch):
            x, y, _ = keras.utils.unpack_x_y_sample_weight(part)
            inputs, names = self._inputs_of(x), self._traced.output_names
            if isinstance(y, dict) and set(y) == set(names):
                y = [y[name] for name in names]
            targets = [
                each
                for each in keras.tree.flatten(y)
                if isinstance(each, tf.Tensor)
                and each.dtype != tf.string
                and each.shape[:1] == inputs[0].shape[:1]
            ]
            if inputs[0].shape[0]:
                self._kept.add([np.asarray(each) for each in (*inputs, *targets)])

    def _inputs_of(self, x: Any) -> list[Any]:
        if isinstance(x, dict) and not isinstance(self._traced.input_structure, dict):
            x = [x[value.name] for value in self._traced.inputs]
        return keras.tree.flatten(x)

    def _split(self, arrays: list[np.ndarray]) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Inputs, and targets."""
        count = len(self._traced.inputs)
        return arrays[:count], arrays[count:]

    def _sound_samples(self, warns: bool = False) -> list[list[np.ndarray]]:
        """The fair draw and the extremes, each with inputs and targets, but with no glitches."""
        parts = [self._kept.samples(), self._kept.extremes]
        if not self.keep_glitches:
            inputs, targets = zip(*map(self._split, parts), strict=True)
            pairs = zip(parts, sound_rows(inputs, targets, warns), strict=True)
            parts = [[array[rows] for array in part] for part, rows in pairs]
        rare = extreme_rows(parts[1])
        return [parts[0], [array[rare] for array in parts[1]]]

    def _calibrate(self, batch_norm: bool) -> None:
        x, extremes = (self._split(each)[0] for each in self._sound_samples())
        calibrate(self.model, x, batch_norm, extremes=extremes)

    def _report(self, found: list[Finding]) -> None:
        for keeper in keepers_of(self.model):
            keeper.findings = tuple(found)
        for finding in found:
            warn(finding.text)

    def _steer(self) -> None:
        part = self._step_in_epoch / self._steps_per_epoch if self._steps_per_epoch else 0
        done = (self._epoch + part) / self.params["epochs"]
        growth = math.floor(done * 50) / 50  # in stages, which spares most steps the assigning
        margin = FROZEN if done >= 1 - self.fixed_share else self.hysteresis * growth
        if (steering := (margin, self.pull * growth)) != self._steering:
            self._steering = steering
            for wrapper in self._wrappers:
                wrapper.margin.assign(margin)
                wrapper.pull.assign(self.pull * growth)
        for wrapper in self._wrappers:
            if wrapper.terms > 1 and self._steps_taken % SEARCH_PERIOD < 2:
                wrapper.searching.assign(self._steps_taken % SEARCH_PERIOD == 0)

    def _settle(self) -> None:
        if self._stale:
            self._stale = False
            self._calibrate(batch_norm=True)


def _left_behind(function: Any) -> WeightPoolCallback | None:
    """The callback that `function` belongs to, if its fit was interrupted."""
    owner = getattr(function, "__self__", None)
    return owner if isinstance(owner, WeightPoolCallback) else None
