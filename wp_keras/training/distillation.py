"""What a float model teaches a pooled one: the loss that suits its task, and safe augmentation."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import keras
import numpy as np
import tensorflow as tf
from scipy import special

from wp_common.data.loading import conform_labels
from wp_common.data.samples import Samples
from wp_common.errors import warn
from wp_common.losses import class_weights, variances
from wp_common.task import CLASSES, LOGIT, NO_CLASSES, PROBABILITY, Task, labels_of
from wp_graph.executor import predict
from wp_graph.graph import Graph
from wp_graph.meanings import heads_of
from wp_graph.parts import measured_parts
from wp_keras.training.augmentation import Change, harmless_changes

_PROBE_SAMPLES = 2048


class Distillation:
    def __init__(self, teacher: Graph, x: list[np.ndarray], y: Any, known: Task) -> None:
        shapes = [tensor.sample_shape for tensor in teacher.outputs]
        y = None if y is None else conform_labels(np.asarray(y), len(x[0]), shapes)
        rows = np.random.default_rng(0).permutation(len(x[0]))[:_PROBE_SAMPLES]
        outputs = predict(teacher, [array[rows] for array in x])
        self.teacher, self._heads = teacher, heads_of(teacher)
        seen = known.given(self._heads, outputs, None if y is None else y[rows])
        if seen.unused and seen.unused.kind != NO_CLASSES and not known.unused:
            warn(str(seen.unused))
        self.task = seen if known.labelled is None else replace(seen, labelled=known.labelled)
        pairs = zip(outputs, measured_parts(teacher), strict=True)
        self._variances = [variances(each, True, parts).astype(np.float32) for each, parts in pairs]
        self._labelled = seen.labelled if seen.teaches_labels(self._heads) else None
        self.labels = self.labels_in(Samples(x, y))
        if self._labelled is not None and self.labels is not None:
            odds = outputs[self._labelled]
            odds = odds if self._heads[self._labelled] == "softmax" else special.softmax(odds, -1)
            # Or else a balanced set would unteach that one class, such as "unknown", is the usual.
            weights = class_weights(odds, self.labels[rows], rare_only=False)
            self._weights = weights.astype(np.float32)
        self.changes: list[Change] = []
        is_one_class = seen.meanings == (CLASSES,) and len(shapes[0]) == 1
        if is_one_class and self._heads != ["sigmoid"] and len(x) == 1 and x[0].ndim == 4:
            if self.labels is None:
                self.changes = harmless_changes(teacher, x[0][rows], outputs[0].argmax(axis=-1))
            else:
                self.changes = harmless_changes(teacher, x[0], self.labels[:, 0])

    def labels_in(self, samples: Samples) -> np.ndarray | None:
        """If they count."""
        if self._labelled is None or samples.y is None:
            return None
        shapes = [tensor.sample_shape for tensor in self.teacher.outputs]
        y = conform_labels(np.asarray(samples.y), len(samples), shapes)
        return labels_of(y, shapes[self._labelled])

    def losses(self, wanted: Sequence[Any], got: Sequence[Any], labels: Any) -> tf.Tensor:
        """Of each sample."""
        pairs = enumerate(zip(wanted, got, strict=True))
        losses = [self._loss(number, *pair, labels) for number, pair in pairs]
        return tf.add_n([tf.reduce_mean(each, list(range(1, each.shape.rank))) for each in losses])

    def _loss(self, number: int, wanted: Any, got: Any, labels: Any) -> tf.Tensor:
        meaning, head = self.task.meanings[number], self._heads[number]
        wanted, got = tf.cast(wanted, tf.float32), tf.cast(got, tf.float32)
        if meaning == LOGIT:
            return tf.nn.sigmoid_cross_entropy_with_logits(tf.sigmoid(wanted), got)
        if meaning == PROBABILITY or (meaning, head) == (CLASSES, "sigmoid"):
            return keras.losses.binary_crossentropy(wanted, got)
        if meaning != CLASSES:
            return tf.square(wanted - got) / self._variances[number]
        wanted = wanted if head == "softmax" else tf.nn.softmax(wanted)
        if number == self._labelled and self.labels is not None and labels is not None:
            truth = tf.one_hot(labels, wanted.shape[-1]) * self._weights
            wanted = (wanted + tf.reshape(truth, tf.shape(wanted))) / 2
        return _cross_entropy(wanted, got, is_logits=head != "softmax")


def _cross_entropy(wanted: Any, got: Any, is_logits: bool) -> tf.Tensor:
    """TensorFlow's own has the wrong gradient unless `wanted` sums to 1."""
    total = tf.reduce_sum(wanted, axis=-1)
    return total * keras.losses.categorical_crossentropy(wanted / total[..., None], got, is_logits)
