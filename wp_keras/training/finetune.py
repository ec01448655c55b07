"""The recipe behind `wp-convert --data`: fine-tuning with the float model as the teacher."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common.data.samples import Samples
from wp_common.files import PathLike
from wp_common.progress import log_stage, progress
from wp_graph.channels import Channels
from wp_graph.executor import predict
from wp_graph.meanings import task_of
from wp_keras.calibration import calibrate
from wp_keras.graphs.importing import graph_of
from wp_keras.precision import in_float32
from wp_keras.ranges import store_task
from wp_keras.recurrence import no_training
from wp_keras.training.augmentation import Change, blend
from wp_keras.training.callback import WeightPoolCallback
from wp_keras.training.checkpoints import Checkpoints, fingerprint
from wp_keras.training.distillation import Distillation
from wp_keras.training.fused_norm import fused_batch_norm
from wp_keras.training.hints import Hints
from wp_keras.training.optimizer import ProportionalAdam
from wp_keras.training.rounds import Rounds
from wp_keras.untrained import pool_untrained
from wp_keras.wrapper import wrappers_of

_RATE, _DEPLOYED_RATE = 0.003, 0.0018  # fixed statistics no longer undo a step that is too long
_PULL = 0.5
_BATCH = 32
_MANY_SAMPLES = 16_000  # with more, steps are not scarce, and batches are twice as large
_ROUND_STEPS = 100  # the fewest, so that a few hundred samples are seen in many forms
_HINT_WEIGHT, _LASTING_HINT_WEIGHT = 30.0, 100.0
_HINT_STEPS = 500  # hints speed up the first recovery; kept on, they hold a small network back
_CHECKED_SAMPLES = 1000


@in_float32()
def fine_tune(
    pooled: keras.Model,
    teacher: keras.Model,
    x: Any,
    y: np.ndarray | None = None,
    epochs: int = 10,
    *,
    checkpoint: PathLike | None = None,
    as_deployed: bool = False,
    held_out: Samples | None = None,
    extremes: Sequence[np.ndarray] = (),
    channels: Channels | None = None,
    pace: float = 1.0,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    seed: int = 0,
) -> keras.Model:
    """Train `pooled` to give `teacher`'s outputs on `x`, and the class labels `y` if there are any.

    A fresh `pool_model` starts from `pool_untrained`. Training that raises the loss is undone.
    Labels count only if the teacher predicts them, and by the class weights that it shows. Images
    are mirrored and shifted only where the teacher shows that this keeps every class. `pooled` is
    returned, and is left uncompiled.

    Args:
        checkpoint: A folder. A run that was cut off resumes after its last whole epoch.
        as_deployed: Keep the indices and batch norm's statistics, with dropout off, and stop once
            epochs gain nothing. That suits few samples. Without labels they are also blended.
        held_out: The samples that judge the training. By default, some of `x`.
        extremes: As for `calibrate`.
        channels: The filters that `pooled` has left of each narrowed layer of `teacher`.
        pace: A factor on the learning rate.
    """
    train = Samples([np.asarray(array) for array in keras.tree.flatten(x)], y)
    graph = graph_of(teacher)
    if graph.is_stateful:
        raise no_training()
    if not all(wrapper.clustered for wrapper in wrappers_of(pooled)):
        pool_untrained(pooled, train.x, seed=seed)
    distillation = Distillation(graph, train.x, y, task_of(graph_of(pooled)))
    store_task(pooled, distillation.task)
    labels = np.zeros(len(train), int) if distillation.labels is None else distillation.labels
    changes = distillation.changes
    batch_size = 2 * _BATCH if len(train) >= _MANY_SAMPLES else _BATCH
    steps = max(math.ceil(len(train) / batch_size), _ROUND_STEPS if as_deployed else 1)
    hint_weight, hint_steps = _HINT_WEIGHT, float(min(steps * epochs, _HINT_STEPS))
    if as_deployed and distillation.labels is None:  # the teacher is all there is to learn from
        changes = [*changes, blend]
        hint_weight, hint_steps = _LASTING_HINT_WEIGHT, math.inf

    symbols = tuple(keras.Input(tensor.sample_shape) for tensor in graph.inputs)
    hints, count = Hints(pooled, teacher, channels or {}), len(graph.outputs)
    guide = keras.Model(symbols, hints.added_to(teacher, symbols, trains=False))

    class Trainer(keras.Model):
        is_distilling = True  # so the callback need not work out the task from its labels

        def compute_loss(self, x: Any, y: Any, y_pred: Any, *_: Any, **__: Any) -> tf.Tensor:
            """Without the model's weight decay, which costs accuracy here."""
            wanted = [tf.stop_gradient(out) for out in keras.tree.flatten(guide(x))]
            got = keras.tree.flatten(y_pred)
            left = tf.nn.relu(1 - tf.cast(self.optimizer.iterations, tf.float32) / hint_steps)
            inner = hint_weight * left * hints.loss(wanted[count:], got[count:])
            return tf.reduce_mean(distillation.losses(wanted[:count], got[:count], y)) + inner

    trainer = Trainer(symbols, hints.added_to(pooled, symbols, trains=not as_deployed))
    optimizer = ProportionalAdam()
    optimizer.build(trainer.trainable_variables)  # now, before a checkpoint changes their sizes
    trainer.compile(optimizer, jit_compile=False)
    with fused_batch_norm(trainer, guide):
        losses = _held_out_losses(trainer, distillation, held_out or train)
        if as_deployed:
            callbacks = [Rounds(pace * _DEPLOYED_RATE, 1, losses, pooled), *callbacks]
        else:  # indices first get worse, and settle only as the rate falls
            steering = WeightPoolCallback(pull=_PULL, keep_glitches=bool(len(extremes)), seed=seed)
            callbacks = [steering, Rounds(pace * _RATE, epochs, losses, pooled), *callbacks]
        if checkpoint:
            layers = [(w.settings, w.terms, w.activation_bits) for w in wrappers_of(pooled)]
            options = layers, epochs, pace, seed, as_deployed
            run = fingerprint(options, [*teacher.get_weights(), *train.x, labels])
            callbacks = [*callbacks, Checkpoints(checkpoint, run)]
        batches = _batches(train.x, labels, changes, batch_size, seed)
        _fit(trainer, batches, steps, epochs, callbacks)
    calibrate(pooled, train.x, batch_norm=False, extremes=extremes)
    return pooled


def _held_out_losses(
    model: keras.Model, distillation: Distillation, samples: Samples
) -> Callable[[], np.ndarray]:
    """A function that gives each sample's loss, for the weights that `model` then has."""
    samples = samples.select(np.random.default_rng(0).permutation(len(samples))[:_CHECKED_SAMPLES])
    x = tuple(each.astype(np.float32) for each in samples.x)
    given = x, tuple(predict(distillation.teacher, x)), distillation.labels_in(samples)
    batches = tf.data.Dataset.from_tensor_slices(given).batch(_BATCH)

    def losses(x: Any, wanted: Any, labels: Any) -> tf.Tensor:
        got = keras.tree.flatten(model(x, training=False))
        return distillation.losses(wanted, got[: len(wanted)], labels)

    traced = batches.map(losses)
    return lambda: np.concatenate(list(traced))


def _batches(
    inputs: list[np.ndarray], labels: np.ndarray, changes: list[Change], size: int, seed: int
) -> Iterator[Any]:
    rng = np.random.default_rng(seed)
    while True:
        for rows in np.array_split(rng.permutation(len(labels)), math.ceil(len(labels) / size)):
            batch = [array[rows].astype(np.float32) for array in inputs]
            for change in changes:
                batch = [change(each, rng) for each in batch]
            yield tuple(batch), labels[rows]


def _fit(trainer: keras.Model, batches: Any, steps: int, epochs: int, callbacks: Any) -> None:
    """With our progress bar in place of Keras's."""
    with progress("Fine-tuning", total=steps * epochs) as bar:

        def begin(epoch: int, logs: Any) -> None:
            log_stage(f"Fine-tuning: epoch {epoch + 1} of {epochs}")
            bar.update(epoch * steps - bar.n)

        tick = keras.callbacks.LambdaCallback(
            on_epoch_begin=begin, on_train_batch_end=lambda batch, logs: bar.update()
        )
        callbacks = [*callbacks, tick]
        trainer.fit(
            batches,
            steps_per_epoch=steps,
            epochs=epochs,
            callbacks=callbacks,
            shuffle=False,
            verbose=0,
        )
