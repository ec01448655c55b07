"""Runs samples through a .tflite: on host TFLM, on an emulated board, or on a connected one."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wp_common import WeightPoolError
from wp_common.data import Samples, accuracy, conform, load_data
from wp_common.errors import warn
from wp_common.files import PathLike, require_file
from wp_common.progress import progress
from wp_convert.boards import find_target
from wp_convert.flatbuffer import MAX_FILE_BYTES, read_model
from wp_convert.graph import Graph, Tensor
from wp_convert.pooled_graph import decode_convs
from wp_convert.project import self_test_inputs
from wp_runtime.emulator import EmulatedBoard
from wp_runtime.firmware import build_image
from wp_runtime.host import has_host, run_on_host
from wp_runtime.link import Link, open_port

_EMULATOR_TIMEOUT = 900  # seconds; TFLM's reference kernels take minutes under emulation


@dataclass
class Run:
    outputs: list[np.ndarray]  # int8, for each output of the model
    accuracy: float | None = None
    board: dict[str, Any] = field(default_factory=dict)  # cycles, memory and layers, on a board

    @property
    def rows(self) -> np.ndarray:
        """One row a sample, with all outputs side by side."""
        return np.concatenate([y.reshape(len(y), -1) for y in self.outputs], axis=1)

    def as_dict(self) -> dict[str, Any]:
        return {"samples": len(self.outputs[0]), "accuracy": self.accuracy, **self.board}


def run(
    model: bytes | PathLike,
    data: PathLike | Samples | np.ndarray,
    *,
    on: str = "host",
    port: str | None = None,
    limit: int | None = None,
    activation_bits: int = 8,
    timeout: float = 60,
    image: bytes | None = None,
) -> Run:
    """Run `data`, in the model's float units, through `model`. The arguments are `wp-run`'s.

        result = wp_runtime.run("model.tflite", "test.npz", on="nucleo_f207zg", limit=10)
        print(result.accuracy, result.board["cycles"])

    `image` is firmware to emulate, in place of building it.
    """
    if limit is not None and limit < 1:
        raise WeightPoolError(f"limit is {limit}; give 1 or more.")
    if activation_bits not in range(1, 9):
        raise WeightPoolError(f"activation_bits is {activation_bits}; give 1 to 8.")
    target = None if on == "host" else find_target(on)
    model, graph = read_checked(model)
    shapes = {tensor.name or str(i): tensor.sample_shape for i, tensor in enumerate(graph.inputs)}
    if isinstance(data, np.ndarray):
        data = Samples([data])
    samples = (
        conform(data, shapes) if isinstance(data, Samples) else load_data(data, shapes).testing
    )
    samples = samples.select(slice(limit))
    inputs = [quantize(x, tensor) for x, tensor in zip(samples.x, graph.inputs, strict=True)]

    on_board = port or target
    # First, since TFLM also finds faults in a file that would crash a board.
    hosts = run_on_host(model, inputs, activation_bits) if has_host() or not on_board else []
    result = Run(hosts)
    if port:
        with contextlib.closing(open_port(port)) as line:
            result = _run_on_board(Link(line, timeout), model, graph, inputs, activation_bits)
    elif target:
        board = EmulatedBoard(image or build_image(model, target.name), target.board)
        with contextlib.closing(board):
            link = Link(board, _EMULATOR_TIMEOUT, retry=_EMULATOR_TIMEOUT)
            result = _run_on_board(link, model, graph, inputs, activation_bits)
    if on_board:
        result.board["cycles_are"] = "measured" if port else "modelled"
        result.board["matches_host"] = (
            all(map(np.array_equal, result.outputs, hosts)) if hosts else None
        )
    scores = (result.outputs[0].astype(np.float32) - graph.outputs[0].zero_point) * graph.outputs[
        0
    ].scale
    result.accuracy = accuracy(scores, samples.y)
    return result


def read_checked(model: bytes | PathLike) -> tuple[bytes, Graph]:
    """Names a damaged or newer layer before anything runs."""
    if not isinstance(model, bytes):
        model = require_file(model, MAX_FILE_BYTES).read_bytes()
    graph = read_model(model)
    decode_convs(graph)
    return model, graph


def self_test_output(model: bytes) -> bytes | None:
    """What the firmware's self-test should compute, if this machine can run TFLM."""
    if not has_host():
        return None
    return Run(run_on_host(model, self_test_inputs(read_model(model)))).rows.tobytes()


def quantize(x: np.ndarray, tensor: Tensor) -> np.ndarray:
    """Float units -> int8, with a warning if the data is on another scale than the model's."""
    low, high = ((code - tensor.zero_point) * tensor.scale for code in (-128, 127))
    least, most, width = float(x.min()), float(x.max()), high - low
    if least < low - width / 2 or most > high + width / 2 or 0 < most - least < width / 50:
        warn(
            f"The data runs from {least:.4g} to {most:.4g}, but input '{tensor.name}' was "
            f"calibrated on {low:.4g} to {high:.4g}; scale the data as it was in training."
        )
    codes = np.empty(x.shape, np.int8)
    for first in range(0, len(x), 1024):  # in parts, as floats take four times the memory
        part = x[first : first + 1024].astype(np.float32) / np.float32(tensor.scale)
        codes[first : first + 1024] = np.clip(np.round(part) + tensor.zero_point, -128, 127)
    return codes


def _run_on_board(
    link: Link, model: bytes, graph: Graph, inputs: list[np.ndarray], activation_bits: int
) -> Run:
    link.require_model(model)
    inferences = [
        link.infer(graph, [x[row] for x in inputs], activation_bits)
        for row in progress("Running on the board", range(len(inputs[0])))
    ]
    facts = link.facts()
    outputs = [np.stack(column) for column in zip(*(i.outputs for i in inferences), strict=True)]
    cycles = round(float(np.mean([inference.cycles for inference in inferences])))
    by_layer = np.mean([inference.layer_cycles for inference in inferences], axis=0)
    board = {
        "cycles": cycles,
        "milliseconds": 1000 * cycles / facts.hertz,
        "hertz": facts.hertz,
        "flash_bytes": facts.flash_bytes,
        "ram_bytes": facts.ram_bytes,
        "stack_bytes": facts.stack_bytes,
        "layers": [
            {"name": op.name, "op": op.kind, "cycles": round(float(spent))}
            for op, spent in zip(graph.operators, by_layer, strict=True)
        ],
    }
    return Run(outputs, board=board)
