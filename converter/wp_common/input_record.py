"""How the world becomes a model's input."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from wp_common.errors import WeightPoolError
from wp_common.streams import check_hop


@dataclass(frozen=True)
class InputRecord:
    pixel_range: Sequence[float] | None = None  # what pixels of 0 and 255 become
    resizing: str | None = None
    channel_names: Sequence[str] = ()
    hop: int | None = None  # the frames from one window of a stream to the next
    class_names: Sequence[str] = ()

    def __post_init__(self) -> None:
        check_hop(self.hop)
        ends = self.pixel_range
        if ends is not None and (len(ends) != 2 or not -math.inf < ends[0] < ends[1] < math.inf):
            raise WeightPoolError("--pixel-range needs two numbers, the lower first, such as 0 1.")
