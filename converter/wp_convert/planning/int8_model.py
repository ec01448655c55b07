"""How often the loops of requantizing and of the int8 convolution run."""

from typing import NamedTuple

import numpy as np

from wp_convert.planning.kernel_scratch import CONV_FILTERS, padded_depth
from wp_graph.fixed_point import OutputRange
from wp_graph.window import Window


class Factors(NamedTuple):
    """What the time of requantizing depends on."""

    limits: OutputRange
    are_short: bool
    odd_share: float  # of long factors, those that wp::QuickRequantizer does not suit

    @classmethod
    def of(
        cls, limits: OutputRange, short: bool, mantissas: np.ndarray, exponents: np.ndarray
    ) -> "Factors":
        suit = (mantissas != 0) & (exponents < 0) & (exponents >= -22)
        return cls(limits, short, 0.0 if short else 1 - float(suit.mean()))

    def extras(self, outputs: int) -> dict[str, int]:
        clamps = self.limits[1:] != (-128, 127)
        return {"clamped_output": outputs * clamps, "odd_output": round(outputs * self.odd_share)}


def requantizing_events(factors: Factors, lines: int, pairs: int, outputs: int) -> dict[str, int]:
    """wp::requantize_pairs, for `lines` times a filter's `pairs`, which hold `outputs`."""
    events = factors.extras(outputs) | {"odd_line": round(lines * factors.odd_share)}
    if not factors.are_short:
        return events | {"pairs_filter": lines, "pair": lines * pairs, "paired_output": outputs}
    kind = "rectified" if factors.limits.zero_point == -128 else "signed"
    return events | {f"{kind}_line": lines, f"{kind}_pair": lines * pairs}


def int8_conv_events(w: Window, groups: int, factors: Factors) -> dict[str, int]:
    blocks, fours = -(-w.pixels // 8), -(-w.taps * w.channels // groups // 4)
    pairs = 4 * blocks * groups
    starts = (x * w.stride_x - w.pad_left for x in range(w.out_width))
    edges = sum(not 0 <= x <= w.in_width - w.width for x in starts)
    split = min(pairs, edges * w.out_height) if w.dilation_x == 1 and groups == 1 else pairs
    reach = (w.height - 1) * w.dilation_y
    tops = (y * w.stride_y - w.pad_top for y in range(w.out_height))
    inside = (pairs - split) * sum(0 <= y < w.in_height - reach for y in tops) // w.out_height
    return {
        "window": pairs - inside,
        "window_run": (pairs - inside + split * (w.width - 1)) * w.height,
        "inside_window": inside,
        "inside_row": inside * w.height,
        "packed_value": pairs * w.taps * w.channels // groups,
        "multiply": blocks * groups * -(-w.filters // groups // CONV_FILTERS),
        "conv_output": w.pixels * w.filters,
        **requantizing_events(factors, blocks * w.filters, 4, w.pixels * w.filters),
        "multiplied_filter": blocks * w.filters,
        "multiplied_pass": blocks * w.filters * -(-padded_depth(w, groups) // 9),
        "packed_four": pairs * fours,
        "packed_pair": pairs,
        "multiplied_four": blocks * w.filters * fours,
        "multiplied_weight": blocks * w.filters * padded_depth(w, groups),
    }
