"""Cuts the layers of a model down to the channels that stay."""

from typing import Any

import keras
import numpy as np

from wp_graph.channels import Channels
from wp_keras.graphs.tracing import LayerCall, Trace, Value

_BY_CHANNEL = ("scale", "offset", "mean", "variance")  # of Rescaling and Normalization
DEPTHWISE = (keras.layers.DepthwiseConv1D, keras.layers.DepthwiseConv2D)


class Narrowing:
    def __init__(self, traced: Trace, channels: Channels) -> None:
        self.kept: dict[Value, np.ndarray] = {}  # masks of the last axis, if it loses any
        for call in traced.calls:
            width = call.output.shape[-1:]
            if call.name in channels:
                self.kept[call.output] = np.isin(np.arange(*width), channels[call.name])
            elif call.inputs[0] in self.kept and not _mixes(call.layer):
                self.kept[call.output] = np.resize(self.kept[call.inputs[0]], width)

    def changes(self, call: LayerCall) -> bool:
        return call.inputs[0] in self.kept or call.output in self.kept

    def cut(self, call: LayerCall, config: dict[str, Any], weights: list[np.ndarray]) -> None:
        """Changes the `config` and the `weights` of a copy of the call's layer."""
        has_kernel = _mixes(call.layer) or isinstance(call.layer, DEPTHWISE)
        if has_kernel and call.inputs[0] in self.kept:
            weights[0] = weights[0][..., self.kept[call.inputs[0]], :]
        if (kept := self.kept.get(call.output)) is None:
            return
        weights[:] = [
            each[..., kept] if each.shape[-1:] == kept.shape else each for each in weights
        ]
        width = int(kept.sum())
        for key in config.keys() & {"filters", "units"}:
            config[key] = width
        if "target_shape" in config:
            config["target_shape"] = (*call.output.shape[:-1], width)
        for key in _BY_CHANNEL:
            if np.size(config.get(key, ())) == len(kept):
                config[key] = np.ravel(config[key])[kept].tolist()


def _mixes(layer: keras.layers.Layer) -> bool:
    return isinstance(layer, keras.layers.Conv1D | keras.layers.Conv2D | keras.layers.Dense)
