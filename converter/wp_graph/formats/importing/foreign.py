"""A model that another tool wrote: what its inputs take, and running it in its own runtime."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from wp_common import WeightPoolError
from wp_common.data.input_units import holds_pixels
from wp_common.data.loading import Samples, sizes_in
from wp_common.layouts import (
    ChannelsFirst,
    shape_with_channels_first,
    shape_with_channels_last,
    with_channels_first,
    with_channels_last,
)
from wp_common.progress import progress
from wp_common.worker import WorkerFailed
from wp_graph.executor import Arrays
from wp_graph.formats.importing.importer import plain_name
from wp_graph.graph import Graph, Operator, Range, Shape, Tensor

_SECONDS, _SECONDS_A_SAMPLE = 30, 2
_CHUNK, _CHUNK_VALUES = 64, 1 << 22
_AS_GIVEN = ChannelsFirst()


@dataclass
class ForeignModel(Graph):
    """Its ops are as the file stores them."""

    content: bytes = b""
    # Each input that is fed back, with its output. `inputs` and `outputs` are then the others.
    state: dict[Tensor, Tensor] = field(default_factory=dict)

    suffix: ClassVar[str]
    runtime: ClassVar[str]
    remedy: ClassVar[str]  # for a file that its runtime cannot run

    @property
    def may_be_channels_first(self) -> bool:
        return True

    @property
    def is_stateful(self) -> bool:
        return bool(self.state) or any(op.kind == "READ_VARIABLE" for op in self.operators)

    def with_settings(self, data: Any) -> "ForeignModel":
        return self

    def ends(self, wanted: Sequence[Tensor] | None) -> tuple[list[Tensor], list[Tensor]]:
        """What its runtime is given and asked for, with the state last."""
        return [*self.inputs, *self.state], [*(wanted or self.outputs), *self.state.values()]

    def run(self, x: Arrays, wanted: Sequence[Tensor] | None, seconds: float) -> Arrays:
        """These tensors, or else the outputs, from a process whose memory and time are capped."""
        raise NotImplementedError

    def place(self, op: Operator, number: int) -> str:
        """As an error names it."""
        raise NotImplementedError

    def input_shapes(self) -> dict[str, tuple[int | None, ...]]:
        """Of a sample, by names that Keras allows."""
        shapes: dict[str, tuple[int | None, ...]] = {}
        for tensor in self.inputs:
            shapes[plain_name(tensor.name or "input", shapes)] = sample_sizes(tensor)
        return shapes

    def range_of_input(self, tensor: Tensor) -> Range:
        """Its own, or that of the tensor which it is at once quantized to."""
        reader = self.only_reader(tensor)
        if reader and reader.kind in ("QUANTIZE", "QuantizeLinear"):
            return reader.output.limits
        return tensor.limits


def sample_sizes(tensor: Tensor) -> tuple[int | None, ...]:
    """None stands for a size that is free."""
    sizes = tuple(None if i in tensor.free_axes else n for i, n in enumerate(tensor.shape))
    return sizes[1:] if len(sizes) > 1 and tensor.shape[0] == 1 else sizes or (1,)


def batch_of_one(tensor: Tensor, sample_shape: Shape) -> Shape:
    return (1, *sample_shape)[1 + len(sample_shape) - len(tensor.shape) :]


def batched_input(inputs: Sequence[Tensor]) -> Tensor | None:
    """Beside an input with a batch of one, a longer first axis is no batch, as that of a state."""
    shaped = [x for x in inputs if len(x.shape) > 1]
    return shaped[0] if shaped and all(x.shape[0] != 1 for x in shaped) else None


def sizes_given(original: ForeignModel, data: Any) -> list[Shape]:
    """Of a sample of each input. The data settles those that the file leaves free."""
    free = original.input_shapes()
    is_folder = isinstance(data, str | os.PathLike) and os.path.isdir(data)
    if is_folder and all(shape[0] and shape[-1] is None for shape in free.values()):
        last = {name: shape_with_channels_last(shape) for name, shape in free.items()}
        return [*map(shape_with_channels_first, sizes_in(data, last).values())]
    return list(sizes_in(data, free).values())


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


def run_tensors(
    original: ForeignModel, x: Sequence[np.ndarray], wanted: Sequence[Tensor] | None = None
) -> Arrays:
    """For inputs in real units, the outputs as the file stores them, or else the `wanted` tensors.

    Each has the samples along a first axis of its own.
    """

    def stored(tensor: Tensor, rows: np.ndarray) -> np.ndarray:
        codes = tensor.codes(np.asarray(rows, np.float32))
        return codes.reshape(len(rows), *batch_of_one(tensor, rows.shape[1:]))

    size = int(np.clip(_CHUNK_VALUES // sum(each[0].size for each in x), 1, _CHUNK))
    size = len(x[0]) if original.is_stateful else size  # each job starts from zeros
    parts = []
    for first in progress(f"Running in {original.runtime}", range(0, len(x[0]), size)):
        pairs = zip(original.inputs, x, strict=True)
        inputs = [stored(tensor, each[first : first + size]) for tensor, each in pairs]
        try:
            parts.append(
                original.run(inputs, wanted, _SECONDS + _SECONDS_A_SAMPLE * len(inputs[0]))
            )
        except WorkerFailed as failure:
            raise WeightPoolError(
                f"{original.runtime} cannot run the {original.suffix} file "
                f"({str(failure)[:300].rstrip('.')}); {original.remedy}."
            ) from None
    if len({tuple(each.shape[1:] for each in part) for part in parts}) > 1:
        raise WeightPoolError(
            "The outputs' shapes depend on the data; give a model with fixed ones."
        )
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


def run_foreign(
    original: ForeignModel, x: Sequence[np.ndarray], layout: ChannelsFirst = _AS_GIVEN
) -> list[list[np.ndarray]]:
    """The outputs as the file gives them, and in real units.

    `layout` says which of the inputs and of the real outputs have channels last, unlike the file's.
    """
    if original.hop and len(x) == 1:
        made = _run_windows(original, x[0], layout)
    else:
        made = run_tensors(original, with_channels_first(x, layout.inputs))
    stored = [
        y[:, 0] if y.ndim > 2 and y.shape[1] == 1 else y.reshape(len(y), *y.shape[1:] or (1,))
        for y in made
    ]
    real = [t.real(y) for t, y in zip(original.outputs, stored, strict=True)]
    return [stored, with_channels_last(real, layout.outputs)]


def _run_windows(original: ForeignModel, windows: np.ndarray, layout: ChannelsFirst) -> Arrays:
    """A window's frames push all older ones out of a streaming file's delay lines."""
    hop, parts = original.hop or 1, list[np.ndarray]()
    for number, window in enumerate(windows):
        follows = number and np.array_equal(window[:-hop], windows[number - 1, hop:])
        frames = np.concatenate([window[: -len(window) % hop], window])  # in whole calls
        parts.append((window[-hop:] if follows else frames).reshape(-1, hop, *window.shape[1:]))
    calls = with_channels_first([np.concatenate(parts)], layout.inputs)
    return [y[np.cumsum([*map(len, parts)]) - 1] for y in run_tensors(original, calls)]
