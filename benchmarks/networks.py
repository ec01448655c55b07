"""Whole networks: CMSIS-NN and our firmware side by side, on the same weights and real images.

python -m benchmarks.networks [--data cifar10.npz] [--networks resnet-10] [--quick] [--plots DIR]
"""

import argparse
import contextlib
import itertools
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from sklearn.datasets import load_sample_images
from tabulate import tabulate

import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks import cmsis, harness, plots
from examples.networks import CIFAR, NETWORKS
from wp_common.data import load_data
from wp_convert.boards import F103, F207, Board
from wp_convert.flatbuffer import read_model
from wp_convert.plan import DoesNotFit
from wp_runtime.running import quantize

PAPERS_KERNELS = ("bitserial", "cached", "precompute")
_SAMPLES = 1  # to run; more are used to calibrate
_PROJECT = harness.ROOT / "build" / "benchmark"  # kept, so that only the model is compiled again


def photographs(count: int = 64) -> np.ndarray:
    """Crops of the two photographs that come with scikit-learn, scaled to 32x32."""
    rng, sources = np.random.default_rng(0), load_sample_images().images
    corners = rng.integers((427 - 160, 640 - 160), size=(count, 2))
    crops = [sources[n % 2][y : y + 160, x : x + 160] for n, (y, x) in enumerate(corners)]
    return np.stack([np.asarray(Image.fromarray(crop).resize((32, 32))) for crop in crops])


def pooled_network(
    name: str, images: np.ndarray, pool_size: int = 64, terms: int = 1, **shape: Any
) -> Any:
    """With random weights: training changes neither size nor, beyond a few percent, speed."""
    import keras

    keras.utils.set_random_seed(0)
    pooled = wp.pool_model(NETWORKS[name](**shape), pool_size, terms=terms)
    wp.cluster(pooled, images)
    return pooled


def run_ours(pooled: Any, images: np.ndarray, board: Board, **options: Any) -> dict[str, Any]:
    """The real firmware. Its bytes must be host TFLM's, and at 8 bits the twin's as well."""
    conversion = wp_convert.convert(pooled, board=board.name, **options)
    wp_convert.write_project(conversion.model, _PROJECT, board.name)
    firmware = wp_runtime.build_project(_PROJECT, board.name)
    run = wp_runtime.run(conversion.model, images, on=board.name, limit=_SAMPLES, image=firmware)
    exact = options.get("activation_bits", 8) == 8
    expected = wp_runtime.run(
        conversion.twin if exact else conversion.model, images, limit=_SAMPLES
    )
    if not np.array_equal(run.rows, expected.rows):
        raise SystemExit(f"The firmware's outputs are not TFLM's, with {options}")
    for name in ("flash_bytes", "ram_bytes"):
        if not run.board[name] <= getattr(conversion.report, name) <= 1.05 * run.board[name]:
            raise SystemExit(f"The report's {name} is too far from the image's, with {options}")
    return run.board | {"report": conversion.report}


def run_baseline(pooled: Any, images: np.ndarray, board: Board) -> list[int]:
    """Cycles for each op."""
    content = wp_convert.convert(pooled).twin
    twin = read_model(content)
    [result] = cmsis.measure([(twin, [quantize(images, twin.inputs[0])[:1]])], [board])[board]
    if not np.array_equal(result.outputs[0], wp_runtime.run(content, images, limit=1).rows[0]):
        raise SystemExit("CMSIS-NN's outputs are not TFLM's")
    return [result.laps.get(number, 0) for number in range(len(twin.operators))]


def papers_best(pooled: Any, board: Board, bits: int) -> str:
    def estimate(kernel: str) -> int:
        return (
            wp_convert.convert(
                pooled, board=board.name, kernel=kernel, activation_bits=bits
            ).report.cycles
            or 0
        )

    return min(PAPERS_KERNELS, key=estimate)


def print_profile(title: str, baseline: list[int], runs: dict[str, dict[str, Any]]) -> None:
    columns = zip(baseline, *(run["layers"] for run in runs.values()), strict=True)
    rows = [
        [layers[0]["name"], layers[0]["op"], theirs, *(layer["cycles"] for layer in layers)]
        for theirs, *layers in columns
        if theirs
    ]
    print(
        f"{title}\n{tabulate(rows, ['layer', 'op', 'CMSIS-NN', *runs], intfmt=',')}\n", flush=True
    )


def speed_rows(
    name: str, images: np.ndarray, board: Board, arguments: argparse.Namespace
) -> list[list[Any]]:
    shape = {"classes": 10} if (name, board) == ("tinyconv", F103) else {}
    rows = []
    baseline: list[int] = []
    for pool_size in arguments.pools:
        pooled = pooled_network(name, images, pool_size, **shape)
        try:
            runs = {
                f"auto, {bits}": run_ours(pooled, images, board, activation_bits=bits)
                for bits in (8, 4)
            }
        except DoesNotFit:
            return [[name, board.name, None, "does not fit"]]
        for bits in () if arguments.quick else (8, 4):
            kernel = papers_best(pooled, board, bits)
            runs[f"{kernel}, {bits}"] = run_ours(
                pooled, images, board, kernel=kernel, activation_bits=bits
            )
        if pool_size == arguments.pools[0]:
            runs["auto, 8, size"] = run_ours(pooled, images, board, optimize="size")
            with contextlib.suppress(DoesNotFit):
                wider = pooled_network(name, images, pool_size, arguments.terms, **shape)
                runs[f"auto, 8, {arguments.terms} terms"] = run_ours(wider, images, board)
        baseline = baseline or run_baseline(
            pooled, images, board
        )  # the pool does not change its time
        if arguments.profile:
            print_profile(f"{name} on {board.name}, pool {pool_size}", baseline, runs)
        for variant, run in runs.items():
            report = run["report"]
            times = [
                sum(baseline) / 1e6,
                run["cycles"] / 1e6,
                sum(baseline) / run["cycles"],
                run["milliseconds"],
            ]
            sizes = [
                run["flash_bytes"],
                run["ram_bytes"],
                report.conv_compression,
                report.twin_bytes / report.file_bytes,
            ]
            rows.append([name, board.name, pool_size, variant, *times, *sizes])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add(
        "--data",
        type=Path,
        help="32x32 colour images; default: crops of scikit-learn's photographs",
    )
    add("--networks", nargs="+", choices=NETWORKS, default=[n for n in NETWORKS if n != "widenet"])
    add("--boards", nargs="+", choices=[F207.name, F103.name], default=[F207.name, F103.name])
    add(
        "--pools", nargs="+", type=int, default=[64, 32], help="the first also with --optimize size"
    )
    add("--terms", type=int, default=3, help="the first pool is also run at so many")
    add("--quick", action="store_true", help="leave out the paper's kernels and the plots")
    add("--no-profile", dest="profile", action="store_false")
    add("--plots", type=Path, default=Path("build"), help="the folder for the two plots")
    arguments = parser.parse_args()
    images = (
        load_data(arguments.data, {"image": CIFAR}).testing.x[0][:64]
        if arguments.data
        else photographs()
    )
    boards = [board for board in (F207, F103) if board.name in arguments.boards]
    rows = []
    for board, name in itertools.product(boards, arguments.networks):
        rows += speed_rows(name, images, board, arguments)
    headers = ["Network", "Board", "Pool", "Kernel, bits", "CMSIS-NN", "Ours", "Speed-up", "ms"]
    headers += ["Flash", "RAM", "Convs smaller", "File smaller"]
    print(
        f"Millions of modelled cycles\n\n{tabulate(rows, headers, 'github', '.2f', ',')}",
        flush=True,
    )
    if not arguments.quick:
        plots.speed_against_bits(arguments.plots / "bits.svg")
        plots.kernels_against_filters(arguments.plots / "filters.svg")


if __name__ == "__main__":
    main()
