"""A file that another converter wrote, with its ops as they are stored."""

import contextlib
import re
from collections.abc import Container, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar

import numpy as np

from wp_common import WeightPoolError
from wp_common.data.loading import Samples
from wp_common.data.pixels import holds_pixels
from wp_common.errors import as_corrupt_file
from wp_common.files import PathLike, require_file
from wp_graph.formats.tflite.delay_lines import Rows, has_variables, remove_delay_lines
from wp_graph.formats.tflite.reading import MAX_FILE_BYTES, Reader
from wp_graph.graph import Graph, Operator, Range, Shape, Tensor


@dataclass
class ForeignModel(Graph):
    content: bytes = b""
    rows: dict[Tensor, Rows] = field(default_factory=dict)  # of a streaming file, which has a hop

    suffix: ClassVar = ".tflite"
    runtime: ClassVar = "LiteRT"
    worker: ClassVar = Path(__file__).with_name("litert_worker.py")
    remedy: ClassVar = "get it again, or give the model that it was made from"

    @property
    def may_be_channels_first(self) -> bool:
        return any(op.kind == "TRANSPOSE" for op in self.operators)

    def job(self, wanted: Sequence[Tensor] | None) -> tuple[Any, ...]:
        """What its worker needs beside the samples, to give these tensors or else the outputs."""
        inputs, outputs = ([t.index for t in ts] for ts in (self.inputs, wanted or self.outputs))
        return self.content, inputs, outputs, bool(wanted)

    def place(self, op: Operator, number: int) -> str:
        made = f", which makes {op.output.name[:120]!r}," * bool(op.output.name)
        return f"Op {number} ({op.kind}){made}"

    def input_shapes(self) -> dict[str, tuple[int | None, ...]]:
        """Of a sample, by names that Keras allows."""
        shapes: dict[str, tuple[int | None, ...]] = {}
        for tensor in self.inputs:
            shapes[plain_name(tensor.name or "input", shapes)] = sample_sizes(tensor)
        return shapes

    def range_of_input(self, tensor: Tensor) -> Range:
        """Its own, or that of the tensor which it is at once quantized to."""
        readers = self.readers(tensor)
        is_passed_on = len(readers) == 1 and readers[0].kind == "QUANTIZE"
        return (readers[0].output if is_passed_on else tensor).limits


def plain_name(wanted: str, taken: Container[str]) -> str:
    name = re.sub(r"[^\w.-]+", "_", wanted, flags=re.ASCII).strip("_")[:64] or "tensor"
    while name in taken:
        name += "_"
    return name


def sample_sizes(tensor: Tensor) -> tuple[int | None, ...]:
    """None stands for a size that is free."""
    sizes = tuple(None if i in tensor.free_axes else n for i, n in enumerate(tensor.shape))
    return sizes[1:] if len(sizes) > 1 else sizes or (1,)


def batch_of_one(tensor: Tensor, sample_shape: Shape) -> Shape:
    return (1, *sample_shape) if len(tensor.shape) > 1 else sample_shape[: len(tensor.shape)]


def is_foreign(content: bytes) -> bool:
    """Whether another converter wrote it. Those all leave a description, and we leave none."""
    with contextlib.suppress(WeightPoolError), as_corrupt_file():
        return (
            content[4:8] == b"TFL3"
            and (file := Reader(content)).is_described()
            and not file.is_pooled()
        )
    return False


def read_foreign(source: bytes | PathLike) -> ForeignModel:
    content = (
        source if isinstance(source, bytes) else require_file(source, MAX_FILE_BYTES).read_bytes()
    )
    with as_corrupt_file(remedy="get it again"):
        if (file := Reader(content)).is_pooled():
            raise WeightPoolError(
                f"{'The model' if isinstance(source, bytes) else source} is a .tflite that is "
                "converted already; give --project or --library with no --data, or the model that "
                "it came from."
            )
        graph = file.graph()
        file.name_ends()
    for tensor in graph.inputs:
        if len(tensor.shape) > 1 and tensor.shape[0] != 1:
            raise WeightPoolError(
                f"Input {tensor.name!r} has the shape {tensor.shape}, which is a batch; write "
                "the file for one sample at a time."
            )
    original = ForeignModel(graph.inputs, graph.operators, graph.outputs, content=file.mended())
    if has_variables(original):
        with as_corrupt_file(remedy="get it again"):
            original.rows = remove_delay_lines(original)
    return original


def require_in_range(original: ForeignModel, samples: Samples) -> None:
    """A quantized input says what units it takes, so data in others is surely a mistake."""
    for tensor, x in zip(original.inputs, samples.x, strict=True):
        low, high = original.range_of_input(tensor)
        least, most = np.quantile(x[:: max(len(x) // 256, 1)].astype(np.float32), [0.05, 0.95])
        if least < low - (high - low) or most > high + (high - low):
            remedy = "scale the data as it was in training"
            if holds_pixels(samples):
                remedy += f", perhaps with --pixel-range {low:.3g} {high:.3g}"
            raise WeightPoolError(
                f"Most of the data runs from {least:.4g} to {most:.4g}, but input {tensor.name!r} "
                f"holds only {low:.4g} to {high:.4g}; {remedy}."
            )
