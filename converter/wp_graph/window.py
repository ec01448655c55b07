"""The geometry of a convolution or a pooling, with its padding spelt out, as in wp/window.h."""

import itertools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from wp_graph.graph import Operator, image_shape

SAME, VALID = 0, 1  # the values of the option Padding
Region = tuple[slice, slice, slice]  # of samples, rows and columns


class Sweep(NamedTuple):
    """The way of a window along one axis."""

    size: int
    outputs: int
    taps: int
    stride: int
    dilation: int
    before: int  # the padding

    @classmethod
    def over(cls, size: int, taps: int, stride: int, dilation: int, same: bool) -> "Sweep":
        """With a .tflite's SAME padding, or with none."""
        span = 1 if same else (taps - 1) * dilation + 1
        unpadded = cls(size, (size - span) // stride + 1, taps, stride, dilation, 0)
        return unpadded._replace(before=max(unpadded.overhang, 0) // 2)

    @property
    def reach(self) -> int:
        """From the first tap of the first output to the last tap of the last."""
        return (self.outputs - 1) * self.stride + (self.taps - 1) * self.dilation + 1

    @property
    def overhang(self) -> int:
        return self.reach - self.size

    @property
    def padding(self) -> tuple[int, int]:
        """Without any that no window reaches."""
        return self.before, max(self.overhang - self.before, 0)

    @property
    def is_same(self) -> bool:
        return self == Sweep.over(self.size, self.taps, self.stride, self.dilation, same=True)

    def places(self) -> list[int]:
        """In the input, of each tap of each output, unless it is padding."""
        size, outputs, taps, stride, dilation, before = self
        under = (
            n * stride + tap * dilation - before for n in range(outputs) for tap in range(taps)
        )
        return [place for place in under if 0 <= place < size]

    def regions(self) -> Iterator[tuple[int, slice, slice]]:
        """Each tap, the outputs that use it, and the inputs under it."""
        for tap in range(self.taps):
            offset, step = tap * self.dilation - self.before, self.stride
            first = max(-(offset // step), 0)
            end = min(-((offset - self.size) // step), self.outputs)
            if first < end:
                under = slice(first * step + offset, (end - 1) * step + offset + 1, step)
                yield tap, slice(first, end), under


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
        down, across = map(Sweep.over, image[:2], size, strides, dilations, (same, same))
        result = down.outputs, across.outputs, filters
        return cls._make((*image, *result, *size, *strides, *dilations, down.before, across.before))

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

    @property
    def down(self) -> Sweep:
        return Sweep(self.in_height, self.out_height, *self[6::2])

    @property
    def across(self) -> Sweep:
        return Sweep(self.in_width, self.out_width, *self[7::2])

    def row_taps(self) -> list[int]:
        return self.down.places()

    def transposed(self) -> "Window":
        return Window._make(self[i] for i in (1, 0, 2, 4, 3, 5, 7, 6, 9, 8, 11, 10, 13, 12))

    def taps_inside(self) -> int:
        return len(self.down.places()) * len(self.across.places())

    def tap_regions(self) -> Iterator[tuple[int, int, Region, Region]]:
        """Each tap's row and column, the output pixels that use it, and the inputs under it."""
        rows, columns = self.down.regions(), self.across.regions()
        for (y, out_y, in_y), (x, out_x, in_x) in itertools.product(rows, columns):
            yield y, x, (slice(None), out_y, out_x), (slice(None), in_y, in_x)


def window_options(
    same: bool, strides: Sequence[int] = (1, 1), dilations: Sequence[int] | None = None
) -> dict[str, Any]:
    options = {"Padding": SAME if same else VALID, "StrideH": strides[0], "StrideW": strides[1]}
    if dilations:
        options |= {"DilationHFactor": dilations[0], "DilationWFactor": dilations[1]}
    return options
