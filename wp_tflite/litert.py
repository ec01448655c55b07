"""Runs another converter's file in LiteRT, in a process whose memory and time are capped."""

import contextlib
import queue
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from wp_common import WeightPoolError
from wp_common.errors import DamagedFileError, as_damage
from wp_common.progress import progress
from wp_common.worker import Worker, WorkerFailed
from wp_graph.graph import MAX_VALUES, Tensor
from wp_tflite.original import Original, batch_of_one, is_original, read_original

_MEMORY_BYTES = 2 << 30
_SECONDS, _SECONDS_A_SAMPLE = 30, 2
_CHUNK, _CHUNK_VALUES = 64, 1 << 22
_idle: "queue.LifoQueue[Worker]" = queue.LifoQueue()


def run_in_litert(
    original: Original, x: Sequence[np.ndarray], wanted: Sequence[Tensor] | None = None
) -> list[np.ndarray]:
    """For inputs in real units, the outputs as the file stores them, or else the `wanted` tensors.

    Each has the samples along a first axis of its own.
    """
    numbers = [tensor.index for tensor in wanted or original.outputs]
    size = int(np.clip(_CHUNK_VALUES // sum(each[0].size for each in x), 1, _CHUNK))
    parts = []
    for first in progress("Running in LiteRT", range(0, len(x[0]), size)):
        inputs = {
            tensor.index: tensor.codes(np.asarray(rows, np.float32)).reshape(
                len(rows), *batch_of_one(tensor, rows.shape[1:])
            )
            for tensor, each in zip(original.inputs, x, strict=True)
            for rows in [each[first : first + size]]
        }
        try:
            worker = _idle.get_nowait()
        except queue.Empty:
            worker = Worker(Path(__file__).with_name("litert_worker.py"), str(_MEMORY_BYTES))
        seconds = _SECONDS + _SECONDS_A_SAMPLE * len(x[0][first : first + size])
        try:
            result = worker.run((original.content, inputs, numbers, bool(wanted)), seconds)
            _idle.put(worker)
        except WorkerFailed as failure:
            result = str(failure)
        if isinstance(result, str):
            raise WeightPoolError(
                f"LiteRT cannot run the .tflite file ({result[:200].rstrip('.')}); get it again, "
                "or give the model that it was made from."
            )
        parts.append(result)
    if len({tuple(each.shape[1:] for each in part) for part in parts}) > 1:
        raise WeightPoolError(
            "The outputs' shapes depend on the data; give a model with fixed ones."
        )
    return [np.concatenate(column) for column in zip(*parts, strict=True)]


@contextlib.contextmanager
def unless_litert_runs(content: bytes, remedy: str) -> Iterator[None]:
    """Another converter's file is not called damaged inside, if LiteRT can run it."""
    try:
        yield
    except DamagedFileError as damage:
        if not (is_original(content) and _runs(content)):
            raise
        raise WeightPoolError(
            f"The .tflite file runs in LiteRT, but is not supported ({damage.fault}); {remedy}."
        ) from damage


def _runs(content: bytes) -> bool:
    with contextlib.suppress(WeightPoolError, MemoryError), as_damage():
        original = read_original(content)
        if sum(tensor.size for tensor in original.inputs) <= MAX_VALUES:
            run_in_litert(original, [np.zeros((1, *t.sample_shape)) for t in original.inputs])
            return True
    return False


def run_original(original: Original, x: Sequence[np.ndarray]) -> list[list[np.ndarray]]:
    """The outputs as the file gives them, and in real units."""
    stored = [
        y[:, 0] if y.ndim > 2 and y.shape[1] == 1 else y.reshape(len(y), *y.shape[1:] or (1,))
        for y in run_in_litert(original, x)
    ]
    return [stored, [t.real(y) for t, y in zip(original.outputs, stored, strict=True)]]
