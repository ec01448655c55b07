"""Gives an autoencoder its anomaly score."""

from itertools import takewhile
from typing import Any

import keras
import numpy as np
from keras import layers

from wp_common import WeightPoolError
from wp_common.data.input_units import spread_over
from wp_keras.graphs.tracing import LayerCall, one_or_all, trace
from wp_keras.precision import in_float32
from wp_keras.ranges import RangeKeeper

_VIEWS = (layers.Reshape, layers.Flatten, layers.Identity, RangeKeeper)
_LINEAR = (layers.Rescaling, layers.Normalization, layers.BatchNormalization, *_VIEWS)
_MOST_ERROR = 1.1  # of the variance; a model that gives only the mean has 1
_BLUR = 0.25  # of the variance between places, which it may miss even if the samples are all alike
_FAR = 1e15  # an input beside which any offset is lost


@in_float32()
def with_anomaly_score(autoencoder: keras.Model, x: Any) -> keras.Model:
    """A model with the same layers, whose output is the autoencoder's mean squared error.

        scores = wp.with_anomaly_score(autoencoder, x).predict(x)

    The normal samples `x` show what it rebuilds: its input, or what its first layers make of that,
    such as the normalized spectrum.
    """
    traced = trace(autoencoder)
    if len(traced.inputs) > 1 or len(traced.outputs) > 1:
        raise _no_autoencoder("it has several inputs or outputs")
    [start], [end] = traced.inputs, traced.outputs
    values = {start: spread_over(np.reshape(x, (-1, *start.shape))).astype(np.float32)}
    symbols = {start: keras.Input(start.shape, name=start.name)}
    for call in traced.calls:
        values[call.output] = np.asarray(call.infer(one_or_all([values[v] for v in call.inputs])))
        symbols[call.output] = call.apply(call.layer, one_or_all([symbols[v] for v in call.inputs]))

    first = [*takewhile(lambda c: type(c.layer) in _LINEAR or not c.layer.weights, traced.calls)]
    candidates = [start, *(call.output for call in first)]
    errors = [_error(values[each], values[end]) for each in candidates]
    if not min(errors) < _MOST_ERROR:
        raise _no_autoencoder("it rebuilds neither its input nor its first layers' features")
    # The two meet after the input's scalings, as int8 may not hold the units before those.
    later = [*takewhile(lambda c: type(c.layer) in _LINEAR, first[np.argmin(errors) :])]
    while later and type(later[-1].layer) in _VIEWS:
        later.pop()
    target = candidates[np.argmin(errors) + len(later)]
    for call in reversed(traced.calls):  # so that a last scaling and ours fold into one
        if call.output is end and end.shape != target.shape and type(call.layer) in _VIEWS:
            [end] = call.inputs
    rebuilt = symbols[end]
    if end.shape != target.shape:
        rebuilt = layers.Reshape(target.shape, name="wp_rebuilt")(rebuilt)
    misses = _misses(symbols[target], rebuilt, later)
    squares = layers.Multiply(name="wp_squares")([misses, misses])
    column = layers.Reshape((-1, 1), name="wp_column")(squares)
    score = layers.GlobalAveragePooling1D(name="anomaly_score")(column)
    return keras.Model(symbols[start], score, name=autoencoder.name)


def _error(wanted: np.ndarray, rebuilt: np.ndarray) -> float:
    if wanted.size != rebuilt.size:
        return np.inf
    variance = max(wanted.var(axis=0).mean(), _BLUR * wanted.var(), 1e-30)
    return np.square(wanted.ravel() - rebuilt.ravel()).mean() / variance


def _misses(target: Any, rebuilt: Any, scalings: list[LayerCall]) -> Any:
    """In the units of `rebuilt`. `target` has been through the `scalings`."""
    if not scalings:
        return layers.Subtract(name="wp_misses")([target, rebuilt])
    ends = np.multiply.outer([0, _FAR], np.ones(scalings[0].inputs[0].shape, np.float32))
    for call in scalings:
        ends = np.asarray(call.infer(ends), float)
    offset, far = ends.reshape(2, -1, target.shape[-1])[:, 0]
    gain = (far - offset) / _FAR
    rebuilt = layers.Rescaling(gain.tolist(), offset.tolist(), name="wp_scaled")(rebuilt)
    misses = layers.Subtract(name="wp_misses")([target, rebuilt])
    back = (1 / gain).tolist() if np.ptp(gain) else 1 / abs(gain[0].item())
    return layers.Rescaling(back, name="wp_unscaled")(misses)


def _no_autoencoder(cause: str) -> WeightPoolError:
    return WeightPoolError(
        f"The model is no autoencoder, since {cause}; check the units of the data, or end the "
        "model with its own score: a mean of squares or of absolute values."
    )
