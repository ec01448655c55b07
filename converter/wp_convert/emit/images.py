"""What the code that takes a camera's frames must know of the input."""

import math

import numpy as np

from wp_common.data.input_units import in_pixel_range
from wp_common.data.resizing import ImageShape
from wp_graph.graph import Graph

_FEW_CODES = 4  # that all pixels come to, if their range is not that of the input


def pixel_codes(graph: Graph) -> np.ndarray | None:
    """The int8 of pixels from 0 to 255: a row for each channel, or one for all.

    None if no such table serves, and so the library takes no frames.
    """
    x, ends = graph.inputs[0], graph.input_record.pixel_range
    image = ImageShape.of(x.sample_shape)
    if not (image and ends) or graph.inputs[1:] or graph.is_stateful:
        return None
    if graph.hop and (graph.hop != image.height or image.is_planar):
        return None
    period = x.size if image.is_planar else math.lcm(image.channels, x.edge.period if x.edge else 1)
    values = in_pixel_range(np.arange(256), ends)
    by_place = x.quantized(np.repeat(values[:, None], period, axis=1))
    if image.is_planar:
        by_place = by_place.reshape(256, image.channels, -1).swapaxes(1, 2)
    by_place = by_place.reshape(256, -1, image.channels)
    codes = by_place[:, 0]
    if (by_place != codes[:, None]).any() or len(np.unique(codes, axis=0)) <= _FEW_CODES:
        return None
    return codes.T[:1] if (codes == codes[:, :1]).all() else codes.T
