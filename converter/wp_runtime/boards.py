"""Runs int8 samples on a board or on a bare core, and gathers its cycles and its memory."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from wp_common.data.loading import Samples
from wp_common.progress import progress
from wp_convert.targets import Board
from wp_graph.graph import AUDIO_FEATURES, Graph
from wp_graph.storing import layer_count, layer_numbers
from wp_runtime.bare_core import BareCore, Job
from wp_runtime.link import BoardFacts, Inference, Link

Measured = tuple[list[np.ndarray], dict[str, Any]]  # the outputs, and `Run.board`


def run_on_board(
    link: Link,
    model: bytes,
    graph: Graph,
    samples: Samples,
    inputs: list[np.ndarray],
    activation_bits: int,
) -> Measured:
    link.require_model(model)
    inferences = [
        link.infer(graph, [x[row] for x in inputs], activation_bits, [x[row] for x in samples.x])
        for row in progress("Running on the board", range(len(inputs[0])))
    ]
    return _gathered(graph, inferences, link.facts())


def run_on_core(image: bytes, board: Board, graph: Graph, inputs: list[np.ndarray]) -> Measured:
    """For a front end, `inputs` are those of `feeding.pcm_windows`."""
    core, sizes = BareCore(image, board), [tensor.size for tensor in graph.outputs]
    if is_stream := graph.is_stream:
        jobs = list(_pushes(graph, inputs[0], sizes))
        results = core.run(progress("Running on the core", jobs))
        # An answer after a reset has also filled the window, so it is not timed.
        timed = [r for r, job in zip(results, jobs, strict=True) if not job.inputs[0][0]]
    else:
        rows = progress("Running on the core", range(len(inputs[0])))
        results = timed = core.run(Job([x[row] for x in inputs], sizes) for row in rows)
    cycles = round(float(np.mean([each.cycles for each in timed])))
    layers = range(layer_count(graph))
    laps = np.mean([[each.laps.get(number, 0) for number in layers] for each in timed], axis=0)
    inferences = [
        Inference(
            [y.reshape(t.sample_shape) for y, t in zip(each.outputs, graph.outputs, strict=True)],
            cycles,
            laps,
        )
        for each in results[: len(results) - is_stream]
    ]
    memory = len(image), core.arena_bytes + core.stack_bytes, core.stack_bytes
    outputs, facts = _gathered(graph, inferences, BoardFacts(0, 0, board.hertz, *memory))
    if graph.front_end:  # whose lap is the second after the layers'
        spent = round(float(np.mean([each.laps[len(layers) + 1] for each in timed])))
        facts["layers"].insert(0, {"name": "front end", "op": AUDIO_FEATURES, "cycles": spent})
    return outputs, facts


def _pushes(graph: Graph, x: np.ndarray, sizes: list[int]) -> Iterator[Job]:
    """The frames for each window's answer, and then one more hop, so that there is one to time.

    Each has a word before it, for bare/stream.c. A window that does not follow on starts anew.
    """
    length = x.shape[1] if graph.front_end else graph.inputs[0].frames
    windows, hop = x.reshape(len(x), length, -1), graph.hop or length
    for number in range(len(x) + 1):
        window, before = windows[min(number, len(x) - 1)], windows[number - 1]
        shared = max(length - hop, 0)
        follows = number == len(x) or (number > 0 and (window[:shared] == before[hop:]).all())
        frames = np.pad(window, ((max(hop - length, 0), 0), (0, 0)))[shared:] if follows else window
        flagged = np.pad(frames, ((0, 0), (4 // x.itemsize, 0)))
        flagged[0, 0] = not follows
        yield Job(list(flagged), sizes)


def _gathered(graph: Graph, inferences: list[Inference], facts: BoardFacts) -> Measured:
    outputs = [np.stack(column) for column in zip(*(i.outputs for i in inferences), strict=True)]
    cycles = round(float(np.mean([inference.cycles for inference in inferences])))
    by_layer = np.mean([inference.layer_cycles for inference in inferences], axis=0)
    board = {
        "cycles": cycles,
        "milliseconds": 1000 * cycles / facts.hertz,
        "hertz": facts.hertz,
        "flash_bytes": facts.flash_bytes or None,  # an Arduino board does not tell
        "ram_bytes": facts.ram_bytes or None,
        "stack_bytes": facts.stack_bytes or None,
        "layers": [
            {
                "name": op.name,
                "op": op.kind,
                "cycles": round(float(by_layer[numbers].sum())),
            }
            for op, numbers in layer_numbers(graph).items()
        ],
    }
    return outputs, board
