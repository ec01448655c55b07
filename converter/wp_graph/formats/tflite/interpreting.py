"""Runs another tool's file in its own runtime, in a process whose memory and time are capped."""

from collections.abc import Sequence

import numpy as np

from wp_common import WeightPoolError
from wp_common.layouts import ChannelsFirst, with_channels_first, with_channels_last
from wp_common.progress import progress
from wp_common.worker import WorkerFailed, run_in_child
from wp_graph.formats.tflite.delay_lines import in_calls, of_windows
from wp_graph.formats.tflite.original import ForeignModel, batch_of_one
from wp_graph.graph import Tensor

_SECONDS, _SECONDS_A_SAMPLE = 30, 2
_CHUNK, _CHUNK_VALUES = 64, 1 << 22
_AS_GIVEN = ChannelsFirst()


def run_tensors(
    original: ForeignModel, x: Sequence[np.ndarray], wanted: Sequence[Tensor] | None = None
) -> list[np.ndarray]:
    """For inputs in real units, the outputs as the file stores them, or else the `wanted` tensors.

    Each has the samples along a first axis of its own.
    """
    size = int(np.clip(_CHUNK_VALUES // sum(each[0].size for each in x), 1, _CHUNK))
    job = original.job(wanted)
    parts = []
    for first in progress(f"Running in {original.runtime}", range(0, len(x[0]), size)):
        inputs = [
            tensor.codes(np.asarray(rows, np.float32)).reshape(
                len(rows), *batch_of_one(tensor, rows.shape[1:])
            )
            for tensor, each in zip(original.inputs, x, strict=True)
            for rows in [each[first : first + size]]
        ]
        count = len(inputs[0])
        if original.hop:  # a window's frames push all older ones out of the file's variables
            inputs = [in_calls(inputs[0], original.hop)]
        seconds = _SECONDS + _SECONDS_A_SAMPLE * count
        try:
            result = run_in_child(original.worker, (inputs, *job), seconds)
        except WorkerFailed as failure:
            raise WeightPoolError(
                f"{original.runtime} cannot run the {original.suffix} file "
                f"({str(failure)[:300].rstrip('.')}); {original.remedy}."
            ) from None
        if original.hop:
            pairs = zip(result, wanted or original.outputs, strict=True)
            result = [of_windows(y, count, t, original.rows.get(t)) for y, t in pairs]
        parts.append(result)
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
    stored = [
        y[:, 0] if y.ndim > 2 and y.shape[1] == 1 else y.reshape(len(y), *y.shape[1:] or (1,))
        for y in run_tensors(original, with_channels_first(x, layout.inputs))
    ]
    real = [t.real(y) for t, y in zip(original.outputs, stored, strict=True)]
    return [stored, with_channels_last(real, layout.outputs)]
