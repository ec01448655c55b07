"""How often the loops of requantizing and of the int8 convolution run."""

from typing import NamedTuple

import numpy as np

from wp_convert.lower.kernel_scratch import CONV_FILTERS, padded_depth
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
    width = "wide_" * (pairs >= 4)  # which vectors take
    return events | {f"{width}{kind}_line": lines, f"{width}{kind}_pair": lines * pairs}


def int8_conv_events(w: Window, groups: int, factors: Factors) -> dict[str, int]:
    """Those of each kind of core's patches. The others' cost a core nothing."""
    depth, filters = w.taps * w.channels // groups, w.filters // groups
    blocks, run = -(-w.pixels // 8), depth // w.height
    pairs, twos = 4 * blocks * groups, blocks * groups * -(-filters // 2)
    starts = (x * w.stride_x - w.pad_left for x in range(w.out_width))
    edges = sum(not 0 <= x <= w.in_width - w.width for x in starts)
    has_runs = w.dilation_x == 1 and groups == 1
    split = min(pairs, edges * w.out_height) if has_runs else pairs
    reach = (w.height - 1) * w.dilation_y
    tops = (y * w.stride_y - w.pad_top for y in range(w.out_height))
    rows = sum(0 <= y < w.in_height - reach for y in tops)
    inside = (pairs - split) * rows // w.out_height
    plain = 2 * pairs * rows * (w.out_width - edges) // w.pixels * (has_runs or w.width == 1)
    padded, copied = 2 * pairs - plain, plain * (w.height > 1 or run % 4 > 0)
    runs = padded * w.height * (1 if has_runs else w.width) + copied * w.height * (
        not 4 <= run <= 12
    )
    requantizing = requantizing_events(factors, blocks * w.filters, 4, w.pixels * w.filters)
    kind = "conv"
    if factors.are_short and factors.limits == (-128, -128, 127) and not filters % 2:
        requantizing, kind = {"fused_line": blocks * w.filters}, "fused"
    tiles = groups * -(-filters // CONV_FILTERS)
    return requantizing | {
        "window": pairs - inside,
        "window_run": (pairs - inside + split * (w.width - 1)) * w.height,
        "inside_window": inside,
        "inside_row": inside * w.height,
        "windowed_pair": pairs * (w.taps > 1 or run % 4 > 0),
        "padded_window": padded,
        "padded_value": padded * depth,
        "short_run": copied * w.height * (4 <= run <= 12),
        "odd_short_run": copied * w.height * (4 <= run <= 12) * (run % 4 > 0),
        "long_run": runs,
        "long_run_value": copied * depth * (run > 12),
        "packed_value": pairs * depth,
        "packed_four": pairs * -(-depth // 4),
        "packed_sixteen": pairs * -(-depth // 16),
        "packed_pair": pairs,
        "multiply": blocks,
        f"{kind}_tile": blocks * (tiles - 1),
        f"{kind}_output": w.pixels * w.filters * (tiles > 1),
        "multiplied_filter": blocks * w.filters,
        "multiplied_pass": blocks * w.filters * -(-padded_depth(w, groups) // 9),
        "multiplied_weight": blocks * w.filters * padded_depth(w, groups),
        "multiplied_pair": twos,
        "multiplied_word": twos * -(-depth // 2),
        "multiplied_sixteen": twos * -(-depth // 16),
    }
