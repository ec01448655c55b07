"""The answers that the self-tests of firmware and of libraries compare with."""

import dataclasses

import numpy as np

from wp_common import WeightPoolError
from wp_convert.emit.self_test import self_test_inputs
from wp_graph.formats.tflite import is_foreign, read_model, write_model
from wp_graph.graph import Graph
from wp_runtime.host import has_host, run_in_executor, run_in_tflm


def self_test_output(model: bytes) -> bytes | None:
    """What the firmware's self-test should compute.

    None only for another converter's file that needs TFLM, on a machine that has none.
    """
    answers = _answers(model, read_model(model))
    return None if answers is None else b"".join(answers)


def self_test_tensors(model: bytes) -> list[bytes] | None:
    """The same for a library's self-test, which checks what each op gives."""
    graph = read_model(model)
    return _answers(
        model, dataclasses.replace(graph, outputs=[op.output for op in graph.operators])
    )


def _answers(model: bytes, graph: Graph) -> list[bytes] | None:
    inputs, is_ours = self_test_inputs(graph), not is_foreign(model)
    outputs: list[np.ndarray]
    if not is_ours and has_host():  # nothing else has held that file's ops to TFLM
        outputs = run_in_tflm(write_model(graph, metadata=False), inputs)
    else:
        try:
            outputs = run_in_executor(graph, inputs)
        except WeightPoolError:
            if is_ours:
                raise
            return None
    return [output.tobytes() for output in outputs]
