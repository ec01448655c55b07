"""How true the verdict is: many small conversions, each scored on samples that it never saw."""

import argparse
import itertools
import json
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import keras
import numpy as np
from tabulate import tabulate

import wp_runtime
from benchmarks.sensors import PROBLEMS, Labelled, Problem, machine
from wp_common import WeightPoolWarning
from wp_common.verdict import OVER, UNPROVEN, WITHIN
from wp_compress import compress

BUDGET = 1.0
_COUNTS, _EPOCHS = (50, 400, 2000), (0, 4)
_SOURCES = ("learnt", "fresh", "validation")
_UNSEEN = 10_000
_WEAR = 2.0  # of a faulty machine
_TRAINED_ON, _LEAST_TO_LEARN = 3000, 400  # samples
_STEPS = 2000  # of the float model's training


class Run(NamedTuple):
    problem: str
    samples: int
    source: str
    epochs: int
    verdict: str
    estimate: float
    loss: float  # on the unseen samples
    noise: float
    cycles: int
    reason: str


def true_loss(
    problem: Problem, model: keras.Model, content: bytes, unseen: Labelled
) -> tuple[float, float]:
    """And its standard error. It is from Keras and TFLM, and shares no code with the verdict."""
    x, y = unseen
    if problem.kind == "anomaly":  # the second half are faults
        x = np.concatenate([x, machine(np.random.default_rng(0), len(x), _WEAR)[0]])
    exact = model.predict(x, batch_size=1000, verbose=0)
    ours = wp_runtime.run(content, x).real_outputs[0].reshape(exact.shape)
    if problem.kind == "regression":
        gaps = np.square(ours - exact).mean(axis=1) / exact.var(axis=0).mean()
    elif problem.kind == "denoiser":  # a budget is 7% more error, or 0.3 dB
        before, after = (np.square(each - y).mean(axis=(1, 2)) for each in (exact, ours))
        gaps = (after - before) / before.mean() / 7
    elif problem.kind == "anomaly":  # in points of false alarms or of missed faults
        threshold = np.quantile(exact[: len(y)], 0.99)
        normal, faulty = np.split((ours > threshold).astype(float) - (exact > threshold), 2)
        gaps = max(normal, -faulty, key=np.mean)
    else:
        was, now = (
            (each[..., 0] > 0.5 if each.shape[-1] == 1 else each.argmax(axis=-1)) == y
            for each in (exact, ours)
        )
        gaps = (was.astype(float) - now).reshape(len(y), -1).sum(axis=1)
        gaps /= np.count_nonzero(y) / len(y) if problem.kind == "detector" else 1
    return 100 * float(gaps.mean()), 100 * float(gaps.std() / np.sqrt(len(gaps)))


def runs_of(name: str, seed: int, counts: Sequence[int]) -> Iterator[Run]:
    """Learnt samples are the float model's whole training set, or part of the smallest one.

    A validation split comes with that smallest one, which leaves a classifier overconfident.
    """
    problem, models = PROBLEMS[name], dict[int, keras.Model]()
    unseen = problem.samples(3 * seed, _UNSEEN)
    sources = _SOURCES if problem.kind == "classifier" else _SOURCES[:2]
    for count, source in itertools.product(counts, sources):
        sizes = {"learnt": max(count, _LEAST_TO_LEARN), "fresh": _TRAINED_ON}
        size = sizes.get(source, _LEAST_TO_LEARN)
        x, y = problem.samples(3 * seed + 1, size)
        if size not in models:
            models[size] = problem.trained(x, y, 32 * _STEPS // size, seed)
        fresh = problem.samples(3 * seed + 2, count)
        given: Any = (x[:count], y[:count]) if source == "learnt" else fresh
        if source == "validation":
            given = {"x": x, "y": y, "x_val": fresh[0], "y_val": fresh[1]}
        if problem.kind in ("denoiser", "anomaly"):  # their users seldom have targets at hand
            given = given[0]
        for epochs in _EPOCHS:
            with warnings.catch_warnings(action="ignore", category=WeightPoolWarning):
                result = compress(models[size], given, epochs=epochs, board="cortex-m4")
            verdict = result.verdict
            assert verdict
            loss = true_loss(problem, models[size], result.conversion.model, unseen)
            said = verdict.name, verdict.estimate.loss
            cycles = result.conversion.report.cycles or 0
            yield Run(name, count, source, epochs, *said, *loss, cycles, verdict.reason)


def table(runs: Sequence[Run]) -> str:
    def row(name: str, some: Sequence[Run]) -> list[object]:
        return [
            name,
            len(some),
            *(sum(run.verdict == verdict for run in some) for verdict in (WITHIN, UNPROVEN, OVER)),
            sum(run.loss <= BUDGET for run in some),
            sum(run.loss - run.noise > BUDGET for run in some),
            max((run.loss for run in some), default=None),
        ]

    groups = {
        f"Called `{v}`": [r for r in runs if r.verdict == v] for v in (WITHIN, UNPROVEN, OVER)
    }
    for count, source in itertools.product(sorted({run.samples for run in runs}), _SOURCES):
        some = [run for run in runs if (run.samples, run.source) == (count, source)]
        groups[f"{count:,} {source} samples"] = some
    heads = ["Runs", "Count", *(f"`{each}`" for each in (WITHIN, UNPROVEN, OVER))]
    heads += ["Truly within", "Over by more than the noise", "Largest loss"]
    return tabulate(itertools.starmap(row, groups.items()), heads, "github", floatfmt=".2f")


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", help=f"of {', '.join(PROBLEMS)}; all by default")
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--counts", type=int, nargs="+", default=_COUNTS)
    parser.add_argument(
        "--folder", type=Path, default=Path("build/verdicts"), help="to resume from"
    )
    arguments = parser.parse_args(words)
    arguments.folder.mkdir(parents=True, exist_ok=True)
    runs = list[Run]()
    for name in arguments.problems or PROBLEMS:
        path = arguments.folder / f"{name} {arguments.seed} {arguments.counts}.json"
        if not path.exists():
            own = []
            for run in runs_of(name, arguments.seed, arguments.counts):
                print(
                    *(f"{each:.2f}" if isinstance(each, float) else each for each in run),
                    flush=True,
                )
                own.append(run)
            path.write_text(json.dumps(own))
        runs += itertools.starmap(Run, json.loads(path.read_text()))
    print(table(runs))


if __name__ == "__main__":
    main()
