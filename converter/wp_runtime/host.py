"""Runs a .tflite on this machine: in TFLM's official x86 wheel, or else in the graph's executor.

TFLM gets WP_CONV from our plugin. It trusts its model and aborts on a bad one, so it lives in a
process of its own.
"""

import dataclasses
import os
from concurrent.futures import ThreadPoolExecutor
from importlib import metadata, util
from pathlib import Path

import numpy as np

from wp_common import WeightPoolError
from wp_common.errors import as_corrupt_file, as_unhandled
from wp_common.progress import progress
from wp_common.worker import WorkerFailed, run_in_child
from wp_graph import executor
from wp_graph.formats.tflite import read_model, write_model
from wp_graph.formats.tflite.reading import Reader
from wp_graph.graph import Graph
from wp_graph.storing import as_stored, require_known
from wp_graph.wp_conv.graphs import decode_convs, with_convs
from wp_runtime.libraries import library_path

# The plugin mirrors this build's structures, and would crash another.
WHEEL_VERSION = "0.dev20260930204519"
_CHUNK = 64
_MAX_WORKERS, _CHUNKS_A_WORKER = 8, 4  # a process takes a moment to start
_WORKER = Path(__file__).with_name("host_worker.py")


def has_host() -> bool:
    """Whether this machine has TFLM, and our plugin for it."""
    try:
        library_path("wp_tflm_plugin")
        return (
            bool(util.find_spec("tflite_micro"))
            and metadata.version("tflite-micro") == WHEEL_VERSION
        )
    except (WeightPoolError, metadata.PackageNotFoundError):
        return False


def run_on_host(
    model: bytes, inputs: list[np.ndarray], activation_bits: int = 8, arena_bytes: int | None = None
) -> list[np.ndarray]:
    """int8 in, int8 out: an array for each input and output, with a row for each sample."""
    if has_host():
        return run_in_tflm(model, inputs, activation_bits, arena_bytes)
    return run_in_executor(read_model(model), inputs, activation_bits)


def run_in_executor(
    graph: Graph, inputs: list[np.ndarray], activation_bits: int = 8
) -> list[np.ndarray]:
    require_known(graph)
    if activation_bits < 8:
        convs = {
            op: dataclasses.replace(c, activation_bits=min(c.activation_bits, activation_bits))
            for op, c in decode_convs(graph).items()
        }
        graph = with_convs(graph, convs, shared_lut=False)
    with as_unhandled():
        for op in graph.operators:
            executor.require_runnable(op)
        return executor.run(graph, inputs)


def run_in_tflm(
    model: bytes, inputs: list[np.ndarray], activation_bits: int = 8, arena_bytes: int | None = None
) -> list[np.ndarray]:
    graph = read_model(model)
    with as_corrupt_file():
        has_outside_buffers = Reader(model).has_outside_buffers()
    if has_outside_buffers:  # TFLM would run with no weights, and say nothing
        model = write_model(graph)
    graphs = as_stored(graph).with_subgraphs()
    activations = sum(t.nbytes for g in graphs for t in g.activations())
    arena = arena_bytes or min(5 * activations + 2 * len(model) + (4 << 20), 1 << 30)
    size = max(len(inputs[0]), 1) if graph.is_stateful else _CHUNK  # each job starts from zeros
    job = model, len(graph.outputs), arena, activation_bits, str(library_path("wp_tflm_plugin"))

    def run_chunk(first: int) -> list[np.ndarray]:
        pairs = zip(inputs, graph.inputs, strict=True)
        chunk = [
            np.ascontiguousarray(x[first : first + size]).reshape(-1, *t.shape) for x, t in pairs
        ]
        try:
            return run_in_child(_WORKER, (chunk, *job))
        except WorkerFailed as failure:
            raise WeightPoolError(
                f"TFLM cannot run the model ({failure}); convert it again."
            ) from None

    firsts = range(0, len(inputs[0]), size)
    parts = []
    count = max(min(os.cpu_count() or 1, _MAX_WORKERS, len(firsts) // _CHUNKS_A_WORKER), 1)
    bar = progress("Running on the host", total=len(inputs[0]))
    with bar, ThreadPoolExecutor(count) as threads:
        for part in (threads.map if count > 1 else map)(run_chunk, firsts):
            parts.append(part)
            bar.update(len(part[0]))
    outputs = zip(zip(*parts, strict=True), graph.outputs, strict=True)
    return [np.concatenate(column).reshape(-1, *tensor.sample_shape) for column, tensor in outputs]
