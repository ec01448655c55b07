"""What it takes to make a network's input from a camera's frame.

python -m benchmarks.images
"""

import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from PIL import Image
from tabulate import tabulate

import wp_convert
from benchmarks import harness
from wp_common.input_record import InputRecord
from wp_convert.targets import BARE_CORES, Board
from wp_graph.formats.tflite import write_model
from wp_graph.graph import Graph, Operator, Tensor
from wp_runtime import toolchain
from wp_runtime.bare_core import BareCore, Job, Measurement

FORMATS = {"GRAY8": 101, "RGB888": 102, "RGB565": 103, "RGB565_SWAPPED": 104, "YUV422": 105}


class Frame(NamedTuple):
    format: str
    stored: np.ndarray  # [row, column, byte]

    @classmethod
    def random(cls, rng: np.random.Generator, format: str, width: int, height: int) -> "Frame":
        count = {"GRAY8": 1, "RGB888": 3}.get(format, 2)
        return cls(format, rng.integers(256, size=(height, width, count), dtype=np.uint8))

    def header(self, offset: int = 0) -> np.ndarray:
        height, width, count = self.stored.shape
        return np.array([width, height, FORMATS[self.format], width * count, offset], "<i4")

    def picture(self) -> Image.Image:
        """As Pillow decodes it, with the colours of RGB565 widened by repeating their bits."""
        size, stored = self.stored.shape[1::-1], self.stored
        if self.format == "YUV422":
            chroma = stored[..., 1].reshape(len(stored), -1, 2).repeat(2, axis=1)
            content = np.dstack([stored[..., 0], chroma]).tobytes()
            return Image.frombytes("YCbCr", size, content)
        if self.format == "GRAY8":
            return Image.frombytes("L", size, stored.tobytes())
        content = (stored[..., ::-1] if self.format == "RGB565_SWAPPED" else stored).tobytes()
        if self.format == "RGB888":
            return Image.frombytes("RGB", size, content)
        bits = np.array([5, 6, 5], np.uint8)
        top = np.asarray(Image.frombytes("RGB", size, content, "raw", "BGR;16")) >> (8 - bits)
        return Image.fromarray(top << (8 - bits) | top >> (2 * bits - 8))


def bare_input(shape: tuple[int, ...], record: InputRecord) -> Graph:
    """A network that only flattens its input, whose range is that of the pixels."""
    low, high = record.pixel_range
    units = ((high - low) / 255,), (round(-128 - 255 * low / (high - low)),)
    x = Tensor("image", (1, *shape), "int8", *units)
    y = Tensor("flat", (1, x.size), "int8", *units)
    op = Operator("RESHAPE", [x, Tensor.constant("shape", y.shape)], y)
    return Graph([x], [op], [y], input_record=record)


def image_of(library: Path, board: Board, flags: Sequence[str] = ("-O2",)) -> bytes:
    sources = [Path(__file__).with_name("frames.c"), library / "src/net_image.cpp"]
    flags = [*flags, *harness.STRICT, f"-I{library}/src", f"-I{toolchain.BARE}"]
    objects = toolchain.compile_all(board.core, sources, library, flags)
    return toolchain.link(board.core, objects, library / "image.elf")


def run_frames(core: BareCore, frames: Sequence[Frame], size: int) -> list[Measurement]:
    """Each is taken whole, and then line by line. All but every fourth are unaligned."""
    return core.run(
        Job([frame.header(number % 4), frame.stored], [size, size])
        for number, frame in enumerate(frames)
    )


def main() -> None:
    rng, rows = np.random.default_rng(0), []
    for channels, resizing, formats in (
        (3, "bilinear", ["RGB565", "RGB565_SWAPPED", "RGB888", "YUV422"]),
        (1, "bilinear", ["GRAY8", "RGB565", "YUV422"]),
        (3, "nearest", ["RGB565"]),
        (3, "antialiased", ["RGB565"]),
    ):
        graph = bare_input((96, 96, channels), InputRecord(pixel_range=(0, 1), resizing=resizing))
        columns, flash = [], 0
        with tempfile.TemporaryDirectory() as folder:
            wp_convert.write_library(write_model(graph), folder, "net")
            for board in BARE_CORES:
                image = image_of(Path(folder), board)
                flash = len(image) if board.name == "cortex-m4" else flash
                frames = [Frame.random(rng, format, 320, 240) for format in formats]
                jobs = [Job([f.header(), f.stored], [graph.inputs[0].size] * 2) for f in frames]
                laps = [each.laps for each in BareCore(image, board).run(jobs)]
                columns.append([f"{lap[0] / 1e6:.2f} ({lap[1] / 1e6:.2f})" for lap in laps])
        for format, *cells in zip(formats, *columns, strict=True):
            rows.append([format, "colour" if channels == 3 else "grey", resizing, *cells, flash])
    print("From 320x240 to 96x96, in millions of modelled cycles: whole (and line by line).")
    headers = ["Frame", "Input", "Resizing", *(board.name for board in BARE_CORES), "M4's flash"]
    print(tabulate(rows, headers, "github"))


if __name__ == "__main__":
    main()
