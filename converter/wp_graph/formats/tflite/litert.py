"""Tells a .tflite that we do not support from a damaged one, by whether LiteRT runs it."""

import contextlib
from collections.abc import Iterator

import numpy as np

from wp_common import WeightPoolError
from wp_common.errors import DamagedFileError, as_corrupt_file
from wp_graph.formats.tflite.interpreting import run_tensors
from wp_graph.formats.tflite.original import is_foreign, read_foreign
from wp_graph.graph import MAX_VALUES


@contextlib.contextmanager
def unless_litert_runs(content: bytes, remedy: str) -> Iterator[None]:
    """Another converter's file is not called damaged inside, if LiteRT can run it."""
    try:
        yield
    except DamagedFileError as damage:
        if not (is_foreign(content) and _runs(content)):
            raise
        raise WeightPoolError(
            f"The .tflite file runs in LiteRT, but is not supported ({damage.fault}); {remedy}."
        ) from damage


def _runs(content: bytes) -> bool:
    with contextlib.suppress(WeightPoolError, MemoryError), as_corrupt_file():
        original = read_foreign(content)
        if sum(tensor.size for tensor in original.inputs) <= MAX_VALUES:
            run_tensors(original, [np.zeros((1, *t.sample_shape)) for t in original.inputs])
            return True
    return False
