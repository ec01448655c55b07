"""What a graph shows of its input, and the record that says the rest."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from wp_common import WeightPoolError
from wp_common.data.resizing import ImageShape
from wp_common.data.samples import ModelInterface, Scaling
from wp_common.input_record import InputRecord
from wp_graph.counts import check_raw_scale
from wp_graph.graph import Graph
from wp_graph.meanings import anomaly_output, class_count, heads_of, score_ceiling, task_of


def interface_of(
    graph: Graph, predict: Callable[[list[np.ndarray]], Sequence[np.ndarray]] | None = None
) -> ModelInterface:
    front, x = graph.front_end, graph.inputs[0]
    held = None if front else x.range
    if x.is_quantized and not front:
        ends = x.dequantized(np.repeat([[-128], [127]], x.size, axis=1))
        held = float(ends.min()), float(ends.max())
    return ModelInterface(
        inputs={tensor.name or str(n): tensor.fed_shape for n, tensor in enumerate(graph.inputs)},
        outputs=[tensor.read_shape or (1,) for tensor in graph.outputs],
        record=graph.input_record,
        channels_first=task_of(graph).channels_first,
        sample_rate=front.settings.rate if front else None,
        is_sensor=bool(front and front.settings.is_sensor),
        frame_step=front.settings.step if front else 1,
        input_range=held,
        scaling=_leading_scaling(graph),
        heads=heads_of(graph),
        predict=predict,
    )


def update_record(graph: Graph, asked: InputRecord) -> None:
    """Refuses a record that does not suit the graph."""
    record = graph.input_record = graph.input_record.updated(asked)
    if record.class_names and len(record.class_names) != (count := class_count(graph)):
        raise WeightPoolError(
            f"There are {len(record.class_names)} class names, but the model has {count or 'no'} "
            f"classes; {'give one for each' if count else 'leave them out'}."
        )
    channels = len(record.channel_names)
    if channels and (len(graph.inputs) > 1 or np.prod(graph.inputs[0].fed_shape) % channels):
        raise WeightPoolError(
            "The channel names do not suit the model; give one for each channel of its input."
        )
    if (asked.fit or asked.resizing) and not ImageShape.of(graph.inputs[0].sample_shape):
        raise WeightPoolError("The model takes no images; leave out --fit and --resizing.")
    if asked.threshold and anomaly_output(graph) is None:
        raise WeightPoolError("--threshold is for an anomaly score; give --task anomaly too.")
    if (ceiling := score_ceiling(graph)) and not 0 < (record.threshold or 0) < ceiling:
        raise WeightPoolError(
            f"The anomaly score reaches at most {ceiling:.4g}; give a --threshold below that."
        )
    check_raw_scale(graph)
    if front := graph.inputs[0].front_end:
        graph.inputs[0].front_end = replace(front, raw_scale=record.raw_scale)


def _leading_scaling(graph: Graph) -> Scaling | None:
    """Of a float graph: all that scales and shifts its first input before any other op reads it."""
    scale, offset = np.ones(1), np.zeros(1)
    x = graph.inputs[0]
    while (op := graph.only_reader(x)) and op.kind in ("RESCALE", "AFFINE"):
        factor = op.filter_scales() if op.kind == "AFFINE" else op.options["Factor"]
        scale, offset = scale * factor, offset * factor + (op.bias() if op.kind == "AFFINE" else 0)
        x = op.output
    return None if x is graph.inputs[0] else Scaling(scale, offset)
