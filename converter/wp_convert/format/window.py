"""The geometry of a convolution or a pooling. Its twin in C++ is wp/window.h."""

from collections.abc import Sequence
from typing import NamedTuple

import tflite

from wp_convert.format.graph import Operator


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
        """The window of a builtin convolution or pooling."""
        options = op.options
        is_pool = "FilterHeight" in options
        size = (
            (options["FilterHeight"], options["FilterWidth"])
            if is_pool
            else op.inputs[1].shape[1:3]
        )
        return cls.over(
            op.inputs[0].shape[1:],
            op.output.shape[3],
            size,
            (options["StrideH"], options["StrideW"]),
            (options.get("DilationHFactor", 1), options.get("DilationWFactor", 1)),
            options["Padding"] == tflite.Padding.SAME,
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


def _inside(outs: int, stride: int, taps: int, dilation: int, pad: int, length: int) -> list[int]:
    under = (out * stride + tap * dilation - pad for out in range(outs) for tap in range(taps))
    return [position for position in under if 0 <= position < length]
