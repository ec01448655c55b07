"""Trains small recurrent networks, converts them, and scores them on samples that none has seen.

python -m benchmarks.recurrent [NAME ...]
python -m benchmarks.recurrent --matrix [NAME ...]    also tries pooling the recurrent matrix
"""

import argparse
import dataclasses
import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import keras
import numpy as np
from keras import layers
from tabulate import tabulate

import wp_convert
import wp_runtime
from benchmarks.sensors import Labelled, Problem, Rng
from benchmarks.verdicts import true_loss
from wp_common import WeightPoolWarning
from wp_common.data.samples import Samples
from wp_compress import compress
from wp_compress.judge import Judge
from wp_graph.builder import Builder, float_tensor
from wp_graph.executor import predict
from wp_graph.graph import Graph, Tensor
from wp_graph.passes.calibration import calibrate
from wp_graph.pooling.layers import Request, pool_for
from wp_graph.pooling.settings import PoolSettings
from wp_graph.pooling.solver import Solver
from wp_graph.pooling.terms import COEFFICIENTS
from wp_keras.graphs.importing import graph_of

_BOARD, _UNITS = "cortex-m4", 32
_TRAINED_ON, _EPOCHS, _GIVEN, _UNSEEN = 6400, 3, 3000, 4000


def _hums(rng: Rng, count: int, steps: int, features: int = 6) -> Labelled:
    """Five machines, each with its own pitch and mix of sensors. One step alone shows little."""
    mixes = np.random.default_rng(1).normal(size=(5, 2, features))
    y, starts = rng.integers(5, size=count), rng.uniform(0, 2 * np.pi, (count, 1))
    angles = (0.2 + 0.15 * y[:, None]) * np.arange(steps) + starts
    x = np.stack([np.sin(angles), np.cos(angles)], -1) @ mixes[y]
    return x * 12 / np.sqrt(steps * features) + rng.normal(size=x.shape), y


def _turns(rng: Rng, count: int, steps: int) -> Labelled:
    """A gyroscope. The targets are the angles that it has turned by, so errors add up."""
    rates = rng.normal(size=(count, steps, 6)) + rng.normal(0, 0.1, (count, 1, 6))
    return rates, rates[..., :2].sum(axis=1) / (2 * np.sqrt(steps))


def _classifier(layer: Any, steps: int, features: int = 6) -> Problem:
    return Problem(
        "classifier",
        partial(_hums, steps=steps, features=features),
        lambda: [layer(_UNITS), layers.Dense(5, "softmax")],
        "sparse_categorical_crossentropy",
    )


PROBLEMS = {
    "lstm": _classifier(layers.LSTM, 64),
    "gru": _classifier(layers.GRU, 64),
    "lstm-200": _classifier(layers.LSTM, 200),
    "gru-200": _classifier(layers.GRU, 200),
    "lstm-angles": Problem(
        "regression",
        partial(_turns, steps=200),
        lambda: [layers.LSTM(_UNITS), layers.Dense(2)],
        "mse",
    ),
    "gru-wide": _classifier(layers.GRU, 32, 64),
}


def converted_row(problem: Problem, model: keras.Model, unseen: Labelled) -> list[Any]:
    with warnings.catch_warnings(action="ignore", category=WeightPoolWarning):
        result = compress(model, problem.samples(2, _GIVEN), epochs=0, board=_BOARD)
    (x, y), content, report = unseen, result.conversion.model, result.conversion.report
    exact = model.predict(x, batch_size=1000, verbose=0)
    is_right = exact.argmax(axis=1) == y if y.ndim == 1 else 1 - np.square(exact - y) / y.var()
    loss = "{:.2f} ± {:.2f}".format(*true_loss(problem, model, content, unseen))
    cycles = wp_runtime.run(content, x[:2], on=_BOARD).board["cycles"]
    verdict, terms = result.verdict and result.verdict.name, report.layers[0].terms
    sizes = cycles, report.ram_bytes, report.flash_bytes
    return [x.shape[1:], f"{np.mean(is_right):.1%}", loss, verdict, terms, *sizes]


def pooled_matrix_rows(graph: Graph, x: np.ndarray) -> Iterator[list[Any]]:
    """The estimated cycles of one product, and the loss with that matrix and all else in float.

    The matrix is fitted as a dense layer would be, to the states that the samples lead to.
    """
    dense, op = graph.operators[:2]
    [states] = predict(Graph(graph.inputs, [dense, op], [op.output]), [x[:1000]])
    (b := Builder()).layer = "matrix"
    h = float_tensor("state", states.shape[1:])
    y = b.filters("FULLY_CONNECTED", h, op.inputs[1].values, 0, KeepNumDims=True)
    alone, judge = b.finish([h], [y], ["y"]), Judge(graph, Samples([x]), predict(graph, [x]))
    for terms in (2, 3, 4):
        pool = pool_for(alone, ["matrix"], PoolSettings(), COEFFICIENTS[terms])
        solver = Solver(alone, [states], pool, unbiased=["matrix"])
        pooled, solved = solver.solve({"matrix": Request(COEFFICIENTS[terms])})
        calibrate(pooled, [states])
        matrix = Tensor.constant("", solved["matrix"].weights, "float64")
        changed = dataclasses.replace(op, inputs=[op.source, matrix, op.inputs[2]])
        whole = dataclasses.replace(graph, operators=[dense, changed, *graph.operators[2:]])
        loss = judge.estimate(predict(whole, [x])).loss
        yield [terms, wp_convert.convert(pooled, board=_BOARD).report.cycles, loss]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(PROBLEMS))
    parser.add_argument("--matrix", action="store_true")
    arguments, rows, matrices = parser.parse_args(), [], []
    for name in arguments.names or PROBLEMS:
        problem = PROBLEMS[name]
        model = problem.trained(*problem.samples(1, _TRAINED_ON), _EPOCHS, 0)
        rows.append([name, *converted_row(problem, model, unseen := problem.samples(3, _UNSEEN))])
        if arguments.matrix:
            matrices += [[name, *row] for row in pooled_matrix_rows(graph_of(model), unseen[0])]
    headers = ["network", "input", "float", "loss", "verdict", "terms", "cycles", "RAM", "flash"]
    print(tabulate(rows, headers, "pipe", intfmt=","))
    if matrices:
        print(tabulate(matrices, ["network", "terms", "cycles", "loss"], "pipe", ".2f", ","))


if __name__ == "__main__":
    main()
