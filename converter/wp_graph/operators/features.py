"""The op that turns a waveform into features. In an int8 graph it is the input's front end."""

from dataclasses import replace
from typing import Any

import numpy as np

from wp_graph.audio.front_end import FrontEnd
from wp_graph.graph import AUDIO_FEATURES, Graph, Operator, Shape, Tensor, refusal
from wp_graph.operators.definition import Function, Int8Builder, OpDefinition, defines


@defines(AUDIO_FEATURES)
class Features(OpDefinition):
    """Its one option is the FrontEnd."""

    takes_relu = True

    def shape(self, op: Operator) -> Shape:
        return op.options["FrontEnd"].shape

    def in_float(self, op: Operator) -> Function:
        front: FrontEnd = op.options["FrontEnd"]
        scales, offsets = np.array([front.scales, front.offsets])

        def function(x: np.ndarray) -> np.ndarray:
            features = front.settings.in_float(x.reshape(len(x), *front.fed_shape))
            return (features.reshape(len(x), *front.shape) * scales + offsets).astype(np.float32)

        return function

    def quantize(self, op: Operator, quantizer: Int8Builder) -> Tensor:
        raw_scale = quantizer.twin.input_record.raw_scale
        return quantizer.begin_with(replace(op.options["FrontEnd"], raw_scale=raw_scale))


def rescaled_features(op: Operator, scale: Any, offset: Any) -> Operator:
    """Each is one number, or one for each feature."""
    front: FrontEnd = op.options["FrontEnd"]
    scales, offsets = np.multiply([front.scales, front.offsets], scale)
    front = replace(front, scales=(*scales.tolist(),), offsets=(*(offsets + offset).tolist(),))
    return replace(op, options={"FrontEnd": front})


def require_features_first(graph: Graph) -> None:
    for op in graph.operators:
        is_first = graph.inputs == [op.source] and graph.only_reader(op.source)
        if op.kind == AUDIO_FEATURES and not is_first:
            raise refusal(
                op.layer,
                "it must be the only reader of the model's only input; make it the first layer, "
                "and give it sound from -1 to 1, or a sensor's samples as they are",
            )
        if op.kind == AUDIO_FEATURES and graph.is_stateful:
            raise refusal(
                op.layer,
                "the frames of one sample would not run on into the next, as a model with state "
                "needs; leave out stateful=True, and stream its windows with --hop",
            )
