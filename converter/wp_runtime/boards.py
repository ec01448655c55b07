"""Runs int8 samples on a board or on a bare core, and gathers its cycles and its memory."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from wp_common.data.loading import Samples
from wp_common.progress import progress
from wp_convert.targets import Board
from wp_graph.graph import AUDIO_FEATURES, Graph
from wp_graph.storing import layer_count, layer_numbers
from wp_runtime.bare_core import BareCore, Job, Measurement
from wp_runtime.link import Link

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
    runs = [
        link.infer(graph, [x[row] for x in inputs], activation_bits, [x[row] for x in samples.x])
        for row in progress("Running on the board", range(len(inputs[0])))
    ]
    _, _, hertz, *memory = link.facts()
    return _outputs(graph, runs), _facts(graph, runs, hertz, *memory)


def run_on_core(image: bytes, board: Board, graph: Graph, inputs: list[np.ndarray]) -> Measured:
    """For a front end, `inputs` are those of `feeding.pcm_windows`."""
    core = BareCore(image, board)
    has_score = any(tensor.score for tensor in graph.outputs)  # whose float comes first
    sizes = [*([4] if has_score else []), *(tensor.size for tensor in graph.outputs)]
    if graph.is_stream:
        jobs = list(_pushes(graph, inputs[0], sizes))
        runs = core.run(progress("Running on the core", jobs))
        # An answer after a reset has also filled the window, so it is not timed.
        timed = [run for run, job in zip(runs, jobs, strict=True) if not job.inputs[0][0]]
    else:
        rows = progress("Running on the core", range(len(inputs[0])))
        runs = timed = core.run(Job([x[row] for x in inputs], sizes) for row in rows)
    memory = len(image), core.arena_bytes + core.stack_bytes, core.stack_bytes
    facts = _facts(graph, timed, board.hertz, *memory)
    if graph.front_end:  # whose lap is the second after the layers'
        spent = _mean_cycles(timed, [layer_count(graph) + 1])
        facts["layers"].insert(0, {"name": "front end", "op": AUDIO_FEATURES, "cycles": spent})
    runs = runs[: len(inputs[0])]
    if has_score:
        facts["scores"] = [run.outputs.pop(0).view("<f4").item() for run in runs]
    return _outputs(graph, runs), facts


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


def _outputs(graph: Graph, runs: list[Measurement]) -> list[np.ndarray]:
    shapes = enumerate(tensor.sample_shape for tensor in graph.outputs)
    return [np.stack([run.outputs[i].reshape(shape) for run in runs]) for i, shape in shapes]


def _mean_cycles(runs: list[Measurement], laps: Iterable[int]) -> int:
    return round(sum(run.laps[lap] for lap in laps for run in runs) / len(runs))


def _facts(
    graph: Graph, runs: list[Measurement], hertz: int, flash: int, ram: int, stack: int
) -> dict[str, Any]:
    cycles = round(sum(run.cycles for run in runs) / len(runs))
    return {
        "cycles": cycles,
        "milliseconds": 1000 * cycles / hertz,
        "hertz": hertz,
        "flash_bytes": flash or None,  # an Arduino board does not tell
        "ram_bytes": ram or None,
        "stack_bytes": stack or None,
        "layers": [
            {"name": op.name, "op": op.kind, "cycles": _mean_cycles(runs, numbers)}
            for op, numbers in layer_numbers(graph).items()
        ],
    }
