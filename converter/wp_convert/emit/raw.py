"""The code that turns int16 samples into the input, for a library and for TFLM alike."""

import math

from wp_convert.emit.cpp import render
from wp_graph.audio.front_end import FrontEnd, tables_of
from wp_graph.counts import count_scales
from wp_graph.graph import Graph, Tensor


def raw_source(graph: Graph) -> str:
    """Defines quantize_raw. It needs wp/audio.h and wp/inputs.h."""
    x = graph.inputs[0]
    if x.front_end:
        return front_end_source(x.front_end, x.scale, x.zero_point)
    return (
        render("parts/counts.jinja", scales=count_scales(graph))
        if graph.input_record.raw_scale
        else ""
    )


def front_end_source(front: FrontEnd, scale: float, zero_point: int) -> str:
    """Defines kFrontEnds too, for an input with this quantization."""
    channels = front.by_channel()
    return render(
        "parts/front_end.jinja",
        audio=front.settings,
        channels=[tables_of(each.settings) for each in channels],
        scales=[each.feature_scales(scale, zero_point) for each in channels],
    )


def raw_for_tflm(graph: Graph) -> str:
    """For the end of tflm_model.h."""
    if not (source := raw_source(graph)):
        return ""
    size = math.prod(graph.inputs[0].fed_shape)
    return render("parts/tflm_raw.jinja", graph=graph, size=size, source=source)


def front_end_check(x: Tensor) -> bytes:
    """The first channel's features of the frame that the self-test takes from the window."""
    assert x.front_end
    settings = x.front_end.settings
    frame = tables_of(settings).window.astype("<i4").view("<i2")[None, : settings.frame]
    return x.front_end.by_channel()[0].codes(frame / 32768, x.scale, x.zero_point).tobytes()
