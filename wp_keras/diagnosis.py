"""Finds where a model loses what it loses, and says what to do about it."""

from collections.abc import Sequence

import keras
import numpy as np

from wp_common.losses import variance_lost
from wp_common.task import ANSWERS
from wp_keras.device import DeviceNetwork
from wp_keras.lowering import lower
from wp_keras.ops import GRID_KEEPING
from wp_keras.ranges import keepers_of
from wp_keras.tracing import Value, trace
from wp_keras.wrapper import wrappers_of

_SAMPLES = 256
_MAIN_CAUSE = 0.35  # of the error
_RUINOUS = 30.0  # percent; errors past this no longer add up
_STANDS_OUT = 0.3  # of what all grids lose


def on_device(pooled: keras.Model) -> DeviceNetwork:
    return DeviceNetwork(lower(trace(pooled)), keepers_of(pooled)[0])


def grids_of(device: DeviceNetwork) -> list[Value]:
    """The tensors that are rounded."""
    network = device.network
    return [*network.inputs, *(op.output for op in network.ops if op.kind not in GRID_KEEPING)]


def output_error(
    meanings: Sequence[str], outputs: Sequence[np.ndarray], exact: Sequence[np.ndarray]
) -> float:
    """Of the worst output, in percent of its variance."""
    triples = zip(outputs, exact, meanings, strict=True)
    return max(variance_lost(a, b, meaning not in ANSWERS).loss for a, b, meaning in triples)


def blame_grid(pooled: keras.Model, x: Sequence[np.ndarray], error: float = 0.0) -> str | None:
    """Names the worst int8 grid, if the grids explain much of `error`, an `output_error`."""
    device, x = on_device(pooled), [array[:_SAMPLES] for array in x]
    exact, values = device.run(x), grids_of(device)

    def harm(rounded: Sequence[Value]) -> float:
        return output_error(device.task.meanings, device.run(x, rounded), exact)

    if (total := harm(values)) < _MAIN_CAUSE * min(error, _RUINOUS):
        return None
    while len(values) > 1:  # by halves, as each try runs the whole network
        values = max(values[: len(values) // 2], values[len(values) // 2 :], key=harm)
    if harm(values) < _STANDS_OUT * total:
        return (
            "the rounding to int8 adds up over many layers, none of which stands out: allow more, "
            "or train the model with noise or dropout"
        )
    [worst], network = values, device.network
    span = "{:.6g} to {:.6g}".format(*device.range_of(worst))
    if worst in network.inputs:
        return (
            f"the 256 steps of input '{worst.name}' ({span}) cannot hold it: clip its outliers, "
            "and give it a Normalization layer of its own"
        )
    if worst in network.outputs:
        name = network.output_names[network.outputs.index(worst)]
        return (
            f"the 256 steps of output '{name}' ({span}) cannot hold it: train on standardized "
            "targets, and end the model with a Rescaling layer"
        )
    return (
        f"the 256 steps after layer '{worst.name}' ({span}) cannot hold it: normalize what enters "
        "or leaves it"
    )


def blame_frozen(pooled: keras.Model) -> str | None:
    frozen = [wrapper.name for wrapper in wrappers_of(pooled) if not wrapper.trainable]
    if not frozen:
        return None
    return (
        f"layer '{frozen[0]}'{f' and {len(frozen) - 1} more are' if frozen[1:] else ' is'} pooled "
        "but frozen, and so cannot recover: set trainable = True on each, or call "
        "wp.pool_untrained first"
    )


def blame_bits(pooled: keras.Model) -> str | None:
    bits = min((wrapper.activation_bits for wrapper in wrappers_of(pooled)), default=8)
    return f"try more activation bits than {bits}" if bits < 5 else None
