"""How often the loops of requantizing and of the int8 convolution run."""

import math
from typing import NamedTuple

import numpy as np

from wp_convert.lower.kernel_scratch import CONV_FILTERS, int8_conv_scratch, padded_depth
from wp_graph.fixed_point import OutputRange
from wp_graph.window import Window

_MOST_SPACED = 257  # values, whose sum fits a lane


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

    @property
    def kind(self) -> str:
        if not self.are_short:
            return "long"
        return "rectified" if self.limits.zero_point == -128 else "signed"

    def extras(self, outputs: int) -> dict[str, int]:
        clamps = self.limits[1:] != (-128, 127)
        return {"clamped_output": outputs * clamps, "odd_output": round(outputs * self.odd_share)}


def requantizing_events(factors: Factors, lines: int, pairs: int, outputs: int) -> dict[str, int]:
    """wp::requantize_pairs, for `lines` times a filter's `pairs`, which hold `outputs`."""
    events = factors.extras(outputs)
    if not factors.are_short:
        return events | {"pairs_filter": lines, "pair": lines * pairs, "paired_output": outputs}
    kind = f"wide_{factors.kind}" if pairs >= 4 else factors.kind  # vectors take the wide
    return events | {f"{kind}_line": lines, f"{kind}_pair": lines * pairs}


def int8_conv_events(w: Window, groups: int, factors: Factors, spare: int = 0) -> dict[str, int]:
    """Those of each kind of core. The others' cost a core nothing."""
    depth, filters = w.taps * w.channels // groups, w.filters // groups
    blocks = -(-w.pixels // 8)
    windows, twos = 8 * blocks * groups, blocks * groups * -(-filters // 2)
    has_runs = (w.dilation_x == 1 and groups == 1) or w.width == 1
    by_rows = windows * _whole_windows(w.transposed()) * has_runs // w.out_width
    plain = by_rows * _whole_windows(w) // w.out_height
    spaced = round(plain * _spaced_share(w)) if groups == 1 and depth <= _MOST_SPACED else 0
    runs = w.height if w.taps > 1 else 0
    padded_runs = (windows - plain) * w.height * (1 if has_runs else w.width)
    words, fours, pairs = -(-depth // 4), groups * -(-filters // 4), -(-w.pixels // 2)
    dsp_blocks = -(-w.pixels // _block_pixels(w, groups, factors.are_short, spare))
    return factors.extras(w.pixels * w.filters) | {
        f"conv_{factors.kind}_line": blocks * w.filters,
        f"dsp_{factors.kind}_eight": pairs * fours,
        f"dsp_{factors.kind}_four": dsp_blocks * fours,
        "conv_call": 1,
        "dsp_block": dsp_blocks * groups,
        "dsp_spread_word": groups * pairs * words,
        "dsp_padded_run": groups * w.pixels * padded_runs // windows,
        "dsp_staged_word": dsp_blocks * fours * words,
        "dsp_word": pairs * fours * words,
        "patch": windows - spaced,
        "patch_value": (windows - spaced) * depth,
        "patch_run": (plain - spaced) * runs,
        "spaced_patch": spaced,
        "spaced_value": spaced * depth,
        "spaced_run": spaced * runs,
        "padded_patch": windows - plain,
        "padded_patch_run": padded_runs,
        "padded_patch_tap": (windows - by_rows) * w.taps * has_runs,
        "padded_patch_value": (windows - plain) * depth,
        "conv_output": w.pixels * w.filters * (filters > CONV_FILTERS or groups > 1),
        "multiplied_weight": blocks * w.filters * depth,
        "multiplied_zero": blocks * w.filters * (padded_depth(w, groups) - depth),
        "multiplied_pair": twos,
        "multiplied_sixteen": twos * -(-depth // 16),
    }


def _spaced_share(w: Window) -> float:
    """Of the blocks of eight pixels, those that wp/cores/portable_patches.h finds evenly spaced."""
    is_one_line = w.out_height == 1 or w.out_width * w.stride_x == w.in_width * w.stride_y
    length = w.pixels if is_one_line else w.out_width
    return max(length - 8 + math.gcd(length, 8), 0) / length


def _block_pixels(w: Window, groups: int, are_short: bool, spare: int) -> int:
    """How many pixels wp/cores/dsp_conv.cc takes at once."""
    pitch = 4 * -(-w.taps * w.channels // groups // 4)
    at_once = CONV_FILTERS + spare // 512 * 4 if are_short else CONV_FILTERS // 2
    most = min(w.filters // groups, at_once)
    fours = -(-most // 4)
    room = int8_conv_scratch(w, groups) + spare - 48 * fours - 4 * pitch - 4
    return room // (2 * pitch + 4 + most + (0 if are_short else 16 * fours)) // 2 * 2


def _whole_windows(w: Window) -> int:
    """The output rows that read no padding."""
    tops = (y * w.stride_y - w.pad_top for y in range(w.out_height))
    return sum(0 <= y < w.in_height - (w.height - 1) * w.dilation_y for y in tops)
