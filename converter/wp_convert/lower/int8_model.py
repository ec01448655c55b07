"""How often the loops of requantizing and of the int8 convolution run."""

import math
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
    events = factors.extras(outputs)
    if not factors.are_short:
        return events | {"pairs_filter": lines, "pair": lines * pairs, "paired_output": outputs}
    kind = "rectified" if factors.limits.zero_point == -128 else "signed"
    width = "wide_" * (pairs >= 4)  # which vectors take
    return events | {f"{width}{kind}_line": lines, f"{width}{kind}_pair": lines * pairs}


def int8_conv_events(w: Window, groups: int, factors: Factors) -> dict[str, int]:
    """Those of each kind of core's patches. The others' cost a core nothing."""
    depth, filters = w.taps * w.channels // groups, w.filters // groups
    blocks = -(-w.pixels // 8)
    windows, twos = 8 * blocks * groups, blocks * groups * -(-filters // 2)
    has_runs = (w.dilation_x == 1 and groups == 1) or w.width == 1
    whole = math.prod(_whole_windows(each) for each in (w, w.transposed())) * has_runs
    plain = windows * whole // w.pixels
    requantizing = requantizing_events(factors, blocks * w.filters, 4, w.pixels * w.filters)
    if factors.are_short and factors.limits == (-128, -128, 127) and not filters % 2:
        requantizing = {"fused_line": blocks * w.filters}
    return requantizing | {
        "patch": windows,
        "patch_value": windows * depth,
        "patch_run": plain * w.height * (w.taps > 1 or depth % 4 > 0),
        "padded_patch": windows - plain,
        "padded_patch_run": (windows - plain) * w.height * (1 if has_runs else w.width),
        "padded_patch_value": (windows - plain) * depth,
        "conv_output": w.pixels * w.filters * (filters > CONV_FILTERS or groups > 1),
        "multiplied_weight": blocks * w.filters * padded_depth(w, groups),
        "multiplied_pair": twos,
        "multiplied_word": twos * -(-depth // 2),
        "multiplied_sixteen": twos * -(-depth // 16),
    }


def _whole_windows(w: Window) -> int:
    """The output rows that read no padding."""
    tops = (y * w.stride_y - w.pad_top for y in range(w.out_height))
    return sum(0 <= y < w.in_height - (w.height - 1) * w.dilation_y for y in tops)
