"""From a sensor's int16 counts to an int8 input: the table of wp::quantize_counts."""

import math
from typing import NamedTuple

import numpy as np

from wp_common import WeightPoolError
from wp_common.edges import Edge
from wp_graph.graph import Graph

_BITS = 23
_STEEPEST = 2.0**16  # steps for a count, past which nothing changes


class CountScale(NamedTuple):
    """As in wp/inputs.h."""

    low: int
    high: int
    below: int
    above: int
    gain: int
    offset: int


def check_raw_scale(graph: Graph) -> None:
    """`graph` may be in float or in int8."""
    if not (scales := graph.input_record.raw_scale):
        return
    if graph.front_end and not graph.front_end.settings.is_sensor:
        raise WeightPoolError(
            "AudioFeatures takes int16 samples as they are; leave out --raw-scale."
        )
    if len(graph.inputs) > 1:
        raise WeightPoolError(
            "--raw-scale is for a model with one input; join the inputs along the channels."
        )
    fed = graph.inputs[0].fed_shape
    shape = tuple(size for size in fed if size != 1) or (1,)
    is_series = bool(graph.hop or graph.front_end)  # whose first axis is time
    is_flat = len(shape) == 1 and not is_series and shape[0] % len(scales) == 0
    if len(scales) not in (1, shape[-1] if shape[1:] or not is_series else 1) and not is_flat:
        raise WeightPoolError(
            f"--raw-scale has {len(scales)} numbers, but the model takes samples of {fed}; give "
            "one for each channel, or one for all."
        )


def count_scales(graph: Graph) -> list[CountScale]:
    """Of an int8 graph, for each value until they repeat."""
    [x] = graph.inputs
    if x.front_end:  # which takes the counts as they are
        return []
    raw_scale = graph.input_record.raw_scale
    edge = x.edge or Edge.of(np.ones(1), np.zeros(1))
    scales, offsets, run = edge.scales, edge.offsets, edge.run
    found = []
    counts = np.arange(-32768, 32768)
    for place in range(math.lcm(len(raw_scale), len(scales) * run)):
        entry, channel = place // run % len(scales), place % len(raw_scale)
        step = scales[entry] * x.scale
        slope = raw_scale[channel] / step
        exact = counts * slope - offsets[entry] / step + x.zero_point + 0.5
        # Rounding the gain tilts the line about the count that is nearest to the middle of int8.
        pivot = int(np.abs(exact).argmin())
        gain = round(np.clip(slope, -_STEEPEST, _STEEPEST) * 2**_BITS)
        offset = round(np.clip(exact[pivot], -1e6, 1e6) * 2**_BITS) - int(counts[pivot]) * gain
        codes = counts * gain + offset >> _BITS
        inside = counts[(codes >= -128) & (codes <= 127)]
        if not len(inside) or codes[0] == codes[-1]:
            raise WeightPoolError(
                f"At --raw-scale {raw_scale[channel]:g}, the int16 counts of channel "
                f"{channel} do not span the range that the model was calibrated on; give its units "
                "for one count."
            )
        ends = (-128, 127) if slope > 0 else (127, -128)
        found.append(
            CountScale(int(inside[0]), int(inside[-1]), *ends, gain % 2**32, offset % 2**32)
        )
    return found
