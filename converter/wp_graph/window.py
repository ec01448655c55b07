"""The geometry of a convolution or a pooling, with its padding spelt out, as in wp/window.h."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from wp_graph.graph import Operator, image_shape

SAME, VALID = 0, 1  # the values of the option Padding
Region = tuple[slice, slice, slice]  # of samples, rows and columns


class Window(NamedTuple):
    in_height: int
    in_width: int
    channels: int
    out_height: int
    out_width: int
    filters: int
    height: int
    width: int
    stride_y: int
    stride_x: int
    dilation_y: int
    dilation_x: int
    pad_top: int
    pad_left: int

    @classmethod
    def over(
        cls,
        image: Sequence[int],
        filters: int,
        size: Sequence[int],
        strides: Sequence[int] = (1, 1),
        dilations: Sequence[int] = (1, 1),
        same: bool = True,
    ) -> "Window":
        outs, pads = [], []
        for length, taps, stride, dilation in zip(image[:2], size, strides, dilations, strict=True):
            span = (taps - 1) * dilation + 1
            outs.append((length - (1 if same else span)) // stride + 1)
            pads.append(max((outs[-1] - 1) * stride + span - length, 0) // 2)
        return cls._make((*image, *outs, filters, *size, *strides, *dilations, *pads))

    @classmethod
    def of(cls, op: Operator) -> "Window":
        """That of a transposed convolution lies over its output."""
        options, sides = op.options, (op.source.shape, op.output.shape)
        image, result = map(image_shape, sides[::-1] if op.kind == "TRANSPOSE_CONV" else sides)
        if "FilterHeight" in options:
            size = options["FilterHeight"], options["FilterWidth"]
        else:
            size = op.filter_bank().shape[1:3]
        return cls.over(
            image,
            result[2],
            size,
            (options.get("StrideH", 1), options.get("StrideW", 1)),
            (options.get("DilationHFactor", 1), options.get("DilationWFactor", 1)),
            options.get("Padding") == SAME,
        )

    @property
    def taps(self) -> int:
        return self.height * self.width

    @property
    def pixels(self) -> int:
        return self.out_height * self.out_width

    @property
    def multiply_adds(self) -> int:
        return self.pixels * self.filters * self.taps * self.channels

    def row_taps(self) -> list[int]:
        """The input row under each tap of each output row, unless it is padding."""
        return _inside(
            self.out_height,
            self.stride_y,
            self.height,
            self.dilation_y,
            self.pad_top,
            self.in_height,
        )

    def column_taps(self) -> list[int]:
        return _inside(
            self.out_width, self.stride_x, self.width, self.dilation_x, self.pad_left, self.in_width
        )

    def transposed(self) -> "Window":
        return Window._make(self[i] for i in (1, 0, 2, 4, 3, 5, 7, 6, 9, 8, 11, 10, 13, 12))

    def taps_inside(self) -> int:
        return len(self.row_taps()) * len(self.column_taps())

    def tap_regions(self) -> Iterator[tuple[int, int, Region, Region]]:
        """Each tap's row and column, the output pixels that use it, and the inputs under it."""
        rows, columns = _regions(self), _regions(self.transposed())
        for (y, out_y, in_y), (x, out_x, in_x) in itertools.product(rows, columns):
            yield y, x, (slice(None), out_y, out_x), (slice(None), in_y, in_x)


def window_options(
    same: bool, strides: Sequence[int] = (1, 1), dilations: Sequence[int] | None = None
) -> dict[str, Any]:
    options = {"Padding": SAME if same else VALID, "StrideH": strides[0], "StrideW": strides[1]}
    if dilations:
        options |= {"DilationHFactor": dilations[0], "DilationWFactor": dilations[1]}
    return options


def _regions(w: Window) -> list[tuple[int, slice, slice]]:
    found = []
    for tap in range(w.height):
        offset, step = tap * w.dilation_y - w.pad_top, w.stride_y
        first, end = max(-(offset // step), 0), min(-((offset - w.in_height) // step), w.out_height)
        if first < end:
            under = slice(first * step + offset, (end - 1) * step + offset + 1, step)
            found.append((tap, slice(first, end), under))
    return found


def _inside(outs: int, stride: int, taps: int, dilation: int, pad: int, length: int) -> list[int]:
    under = (out * stride + tap * dilation - pad for out in range(outs) for tap in range(taps))
    return [position for position in under if 0 <= position < length]
