"""Ends the graph at an anomaly score's misses, whose squares int8 could not hold."""

from dataclasses import replace

import numpy as np

from wp_graph.graph import Graph, refusal
from wp_graph.misses import misses_behind, rounding_noise
from wp_graph.quantization import grid_of


def take_out_score(graph: Graph, number: int) -> None:
    output = graph.outputs[number]
    if not (misses := misses_behind(graph, output)) or not misses.score:
        raise refusal(output.name, "it is no longer an anomaly score; pool the model anew")
    step = grid_of(misses.tensor).scale
    # Noise adds to a square whatever its sign, and leaves an absolute value much as it is.
    noise = misses.tensor.size * rounding_noise(graph, misses.tensor) / step**2
    misses.tensor.score = replace(misses.score, noise=round(noise) if misses.score.power > 1 else 0)
    graph.outputs[number] = misses.tensor
    graph.operators = graph.used_operators()
    if not graph.input_record.threshold and output.range:  # the highest score in calibration
        threshold = float(np.float32(output.range[1]))
        graph.input_record = replace(graph.input_record, threshold=threshold)
