"""The recipe behind `wp-convert --data`: fine-tuning with the float model as the teacher."""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_common.files import PathLike
from wp_common.progress import log_stage, progress
from wp_graph.meanings import task_of
from wp_keras.graphs.importing import graph_of
from wp_keras.graphs.tracing import LayerCall, trace
from wp_keras.precision import in_float32
from wp_keras.ranges import store_task
from wp_keras.recurrence import no_training
from wp_keras.training.augmentation import Change
from wp_keras.training.callback import WeightPoolCallback
from wp_keras.training.checkpoints import Checkpoints, fingerprint
from wp_keras.training.distillation import Distillation
from wp_keras.training.fused_norm import fused_batch_norm
from wp_keras.training.optimizer import ProportionalAdam
from wp_keras.wrapper import WeightPool, wrappers_of

_MANY_SAMPLES = 16_000  # with fewer, steps are scarce, and batches are half as large
_HINT_STEPS = 500  # hints speed up the first recovery; kept on, they hold a small network back


@in_float32()
def fine_tune(
    pooled: keras.Model,
    teacher: keras.Model,
    x: Any,
    y: np.ndarray | None = None,
    epochs: int = 10,
    *,
    learning_rate: float = 0.003,
    callbacks: Sequence[keras.callbacks.Callback] = (),
    hint_weight: float = 30.0,
    checkpoint: PathLike | None = None,
    seed: int = 0,
    as_deployed: bool = False,
) -> keras.Model:
    """Train `pooled` to give `teacher`'s outputs on `x`, and the class labels `y` if there are any.

    Labels count only if the teacher predicts them, and by the class weights that it shows.
    Inner activations are drawn toward the teacher's too, by `hint_weight` at first, fading
    within 500 steps. Images are mirrored and shifted only where the teacher shows that this keeps
    every class. With a `checkpoint` folder, a run that was cut off resumes after its last whole
    epoch. `pooled` is returned, and is left uncompiled.

    With `as_deployed`, batch norm keeps its statistics and dropout is off. That suits a model from
    `pool_untrained`, which is near its teacher already, and would lose that to their noise.
    """
    inputs = [np.asarray(array) for array in keras.tree.flatten(x)]
    graph = graph_of(teacher)
    if graph.is_stateful:
        raise no_training()
    distillation = Distillation(graph, inputs, y, task_of(graph_of(pooled)))
    store_task(pooled, distillation.task)
    labels = np.zeros(len(inputs[0]), int) if distillation.labels is None else distillation.labels
    steps = -(-len(labels) // (64 if len(labels) >= _MANY_SAMPLES else 32))
    total = steps * epochs

    symbols = tuple(keras.Input(tensor.sample_shape) for tensor in graph.inputs)
    hinted = _hinted_values(pooled, teacher) if hint_weight else []
    guide = _with_hints(teacher, symbols, hinted)

    class Trainer(keras.Model):
        is_distilling = True  # so the callback need not work out the task from its labels

        def compute_loss(self, x: Any, y: Any, y_pred: Any, *_: Any, **__: Any) -> tf.Tensor:
            """Without the model's weight decay, which costs accuracy here."""
            wanted = [tf.stop_gradient(out) for out in keras.tree.flatten(guide(x, training=False))]
            got, count = keras.tree.flatten(y_pred), len(graph.outputs)
            loss = distillation.loss(wanted[:count], got[:count], y)
            taken = tf.cast(self.optimizer.iterations, tf.float32)
            left = tf.nn.relu(1 - taken / min(total, _HINT_STEPS))
            for theirs, ours in zip(wanted[count:], got[count:], strict=True):
                power = tf.reduce_mean(tf.square(theirs)) + 1e-12
                error = tf.reduce_mean(tf.square(theirs - ours)) / power
                loss += hint_weight * left * error / len(hinted)
            return loss

    trainer = Trainer(symbols, _with_hints(pooled, symbols, hinted, as_deployed)(symbols))
    _compile(trainer, learning_rate, total, as_deployed)
    if not any(isinstance(callback, WeightPoolCallback) for callback in callbacks):
        callbacks = [WeightPoolCallback(seed=seed), *callbacks]
    if checkpoint:
        layers = [(w.settings, w.terms, w.activation_bits) for w in wrappers_of(pooled)]
        options = layers, epochs, learning_rate, hint_weight, seed, as_deployed
        run = fingerprint(options, [*teacher.get_weights(), *inputs, labels])
        callbacks = [*callbacks, Checkpoints(checkpoint, run)]
    batches = _batches(inputs, labels, distillation.changes, steps, seed)
    with fused_batch_norm(trainer, guide):
        _fit(trainer, batches, steps, epochs, callbacks)
    return pooled


def _batches(
    inputs: list[np.ndarray], labels: np.ndarray, changes: list[Change], steps: int, seed: int
) -> Iterator[Any]:
    rng = np.random.default_rng(seed)
    while True:
        for rows in np.array_split(rng.permutation(len(labels)), steps):
            batch = [array[rows].astype(np.float32) for array in inputs]
            for change in changes:
                batch = [change(batch[0], rng)]
            yield tuple(batch), labels[rows]


def _compile(trainer: keras.Model, rate: float, steps: int, as_deployed: bool) -> None:
    warmup = steps // 30
    schedule = keras.optimizers.schedules.CosineDecay(
        0.0 if warmup else rate, steps - warmup, warmup_target=rate, warmup_steps=warmup
    )
    optimizer = ProportionalAdam(schedule)
    optimizer.slows_small_kernels = as_deployed
    optimizer.build(trainer.trainable_variables)  # now, before a checkpoint changes their sizes
    trainer.compile(optimizer, jit_compile=False)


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


def _hinted_values(pooled: keras.Model, teacher: keras.Model) -> list[str]:
    """The tensors, by name, that enter a layer with a kernel in both models."""
    known = {call.output.name: call.output.shape for call in trace(teacher).calls}
    read = [
        call.inputs[0]
        for call in trace(pooled).calls
        if isinstance(call.layer, WeightPool | keras.layers.Dense)
    ]
    return list(dict.fromkeys(x.name for x in read if known.get(x.name) == x.shape))


def _with_hints(
    model: keras.Model, symbols: tuple[Any, ...], hinted: list[str], as_deployed: bool = False
) -> keras.Model:
    """The same layers, giving the hinted tensors after the outputs."""
    seen = {}

    def apply(call: LayerCall, x: Any) -> Any:
        layer, trains = call.layer, isinstance(call.layer, WeightPool)
        if as_deployed and not trains and "training" in inspect.signature(layer.call).parameters:
            seen[call.output.name] = layer(x, training=False)
        else:
            seen[call.output.name] = call.apply(layer, x)
        return seen[call.output.name]

    outputs = trace(model).run(list(symbols), apply)
    return keras.Model(symbols, outputs + [seen[name] for name in hinted])
