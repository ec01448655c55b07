"""Draws a model's inner activations toward its teacher's, which say more than its outputs."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
import tensorflow as tf

from wp_graph.channels import Channels
from wp_keras.graphs.tracing import LayerCall, trace
from wp_keras.narrowing import Narrowing
from wp_keras.wrapper import WeightPool, can_wrap


class Hints:
    """The tensors, by name, that enter a layer with a kernel in both models."""

    def __init__(self, pooled: keras.Model, teacher: keras.Model, channels: Channels) -> None:
        traced = trace(teacher)
        masks = Narrowing(traced, channels).kept
        known = {call.output.name: call.output for call in traced.calls}
        self._kept: dict[str, np.ndarray | None] = {}  # of the teacher's channels, if not all
        for call in trace(pooled).calls:
            ours = call.inputs[0]
            has_kernel = isinstance(call.layer, WeightPool) or can_wrap(call.layer)
            if not has_kernel or not (theirs := known.get(ours.name)):
                continue
            if theirs in masks:
                self._kept[ours.name] = np.flatnonzero(masks[theirs])
            elif theirs.shape == ours.shape:
                self._kept[ours.name] = None

    def added_to(self, model: keras.Model, inputs: Sequence[Any], trains: bool) -> list[Any]:
        """Its symbolic outputs, and then the hinted tensors. It infers, unless it `trains`."""
        seen = {}

        def apply(call: LayerCall, x: Any) -> Any:
            seen[call.output.name] = call.apply(call.layer, x) if trains else call.infer(x)
            return seen[call.output.name]

        return trace(model).run(list(inputs), apply) + [seen[name] for name in self._kept]

    def loss(self, wanted: Sequence[tf.Tensor], got: Sequence[tf.Tensor]) -> Any:
        """The mean share of a tensor's power that is error."""
        total = 0.0
        for theirs, ours, kept in zip(wanted, got, self._kept.values(), strict=True):
            if kept is not None:
                theirs = tf.gather(theirs, kept, axis=-1)
            power = tf.reduce_mean(tf.square(theirs)) + 1e-12
            total += tf.reduce_mean(tf.math.squared_difference(theirs, ours)) / power / len(got)
        return total
