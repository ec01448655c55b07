"""Whole networks on the same weights: CMSIS-NN, our own int8 kernels, and the pooled firmware.

python -m benchmarks.networks [--networks resnet-10] [--data cifar10.npz] [--quick] [--plots DIR]
python -m benchmarks.networks --models model.h5 pooled.keras converted.tflite [--data DATA]
"""

import argparse
import contextlib
from pathlib import Path
from typing import Any

import numpy as np
from tabulate import tabulate

import wp_convert
import wp_runtime
from benchmarks import cmsis, harness, plots, subjects
from benchmarks.subjects import Subject
from benchmarks.subjects import photographs as photographs
from wp_common.data.loading import Samples
from wp_convert.emit.project import plan_project
from wp_convert.options import Options
from wp_convert.schedule.plan import DoesNotFit
from wp_convert.targets import F103, F207, Board
from wp_graph.formats.tflite import read_model
from wp_graph.wp_conv.graphs import decode_convs

PAPERS_KERNELS = ("bitserial", "cached", "precompute")
_PROJECT = harness.ROOT / "build" / "benchmark"  # kept, so that only the model is compiled again


def run_ours(
    pooled: Any, samples: list[np.ndarray], board: Board, **options: Any
) -> dict[str, Any]:
    """The real firmware. Its bytes must be host TFLM's, and at 8 bits the twin's as well."""
    content, oracle, report = pooled, pooled, None
    if not isinstance(pooled, bytes):
        conversion = wp_convert.convert(pooled, board=board.name, **options)
        content, report = conversion.model, conversion.report
        oracle = conversion.twin if _is_exact(content) else content
    wp_convert.write_project(content, _PROJECT, board.name)
    firmware = wp_runtime.build_project(_PROJECT, board.name)
    data = Samples(samples)
    run = wp_runtime.run(content, data, on=board.name, limit=1, image=firmware)
    if not np.array_equal(run.rows, wp_runtime.run(oracle, data, limit=1).rows):
        raise SystemExit(f"The firmware's outputs are not TFLM's, with {options}")
    plan = plan_project(content, Options(board.name))
    for name in ("flash_bytes", "ram_bytes"):
        if not run.board[name] <= getattr(report or plan, name) <= 1.05 * run.board[name]:
            raise SystemExit(f"The report's {name} is too far from the image's, with {options}")
    ratios = [report.conv_compression, report.twin_bytes / report.file_bytes] if report else []
    return run.board | {"content": content, "estimate": plan.total_cycles, "ratios": ratios}


def _is_exact(content: bytes) -> bool:
    return all(conv.activation_bits == 8 for conv in decode_convs(read_model(content)).values())


def run_int8(content: bytes, samples: list[np.ndarray], board: Board) -> dict[str, list[int]]:
    """The cycles of each op with the weights written out, in all the memory that they need."""
    twin = subjects.written_out(read_model(content))
    inputs = [tensor.quantized(x[:1]) for x, tensor in zip(samples, twin.inputs, strict=True)]
    [theirs] = cmsis.measure([(twin, inputs)], [board])[board]
    [ours] = harness.measure([harness.standalone(twin, inputs, board=board)], [board])[board]
    expected = wp_runtime.run_on_host(content, inputs) if _is_exact(content) else theirs.outputs
    results = {"CMSIS-NN": theirs, "Our int8": ours}
    for name, result in results.items():
        if not all(map(np.array_equal, result.outputs, map(np.ravel, expected))):
            raise SystemExit(f"The outputs of {name} are not TFLM's")
    return {
        name: [result.laps.get(number, 0) for number in range(len(twin.operators))]
        for name, result in results.items()
    }


def papers_best(pooled: Any, board: Board, bits: int) -> str:
    def estimate(kernel: str) -> int:
        return (
            wp_convert.convert(
                pooled, board=board.name, kernel=kernel, activation_bits=bits
            ).report.cycles
            or 0
        )

    return min(PAPERS_KERNELS, key=estimate)


def print_profile(title: str, int8: dict[str, list[int]], runs: dict[str, dict[str, Any]]) -> None:
    layers = next(iter(runs.values()))["layers"]
    columns = int8 | {
        name: [layer["cycles"] for layer in run["layers"]]
        for name, run in runs.items()
        if len(run["layers"]) == len(layers)  # other terms may leave other filters with no effect
    }
    rows = [
        [layer["name"], layer["op"], *cycles]
        for layer, *cycles in zip(layers, *columns.values(), strict=True)
        if any(cycles)
    ]
    print(f"{title}\n{tabulate(rows, ['layer', 'op', *columns], intfmt=',')}\n", flush=True)


def variants(
    subject: Subject, board: Board, pool_size: int, arguments: argparse.Namespace
) -> dict[str, dict[str, Any]]:
    pooled, samples = subject.pooled(pool_size, 1), subject.samples
    if subject.float_model is None:
        return {"as it is": run_ours(pooled, samples, board)}
    runs = {f"auto, {n}": run_ours(pooled, samples, board, activation_bits=n) for n in (8, 4)}
    if pool_size != arguments.pools[0]:
        return runs
    for bits in () if arguments.quick else (8, 4):
        options = {"kernel": papers_best(pooled, board, bits), "activation_bits": bits}
        runs[f"{options['kernel']}, {bits}"] = run_ours(pooled, samples, board, **options)
    runs["auto, 8, size"] = run_ours(pooled, samples, board, optimize="size")
    with contextlib.suppress(DoesNotFit):
        wider = subject.pooled(pool_size, arguments.terms)
        runs[f"auto, 8, {arguments.terms} terms"] = run_ours(wider, samples, board)
    return runs


def speed_rows(subject: Subject, board: Board, arguments: argparse.Namespace) -> list[list[Any]]:
    rows = []
    int8: dict[str, list[int]] = {}  # the pool does not change its time
    for pool_size in arguments.pools if subject.float_model else [0]:
        try:
            runs = variants(subject, board, pool_size, arguments)
        except DoesNotFit:
            return [[subject.name, board.name, None, "does not fit"]]
        if not int8:
            int8 = run_int8(next(iter(runs.values()))["content"], subject.samples, board)
            if arguments.profile:
                print_profile(f"{subject.name} on {board.name}", int8, runs)
        theirs, ours = map(sum, int8.values())
        for variant, run in runs.items():
            cycles = run["cycles"]
            times = [theirs / 1e6, ours / 1e6, cycles / 1e6, theirs / cycles, run["milliseconds"]]
            rest = [run["estimate"] / cycles, run["flash_bytes"], run["ram_bytes"], *run["ratios"]]
            rows.append([subject.name, board.name, pool_size or None, variant, *times, *rest])
    return rows


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--data", type=Path, help="for all the networks; default: photographs, or noise")
    add("--networks", nargs="+", choices=subjects.BUILDERS, help="these get random weights")
    add("--models", nargs="+", type=Path, default=[], help="float, pooled or converted files")
    add("--boards", nargs="+", choices=[F207.name, F103.name], default=[F207.name, F103.name])
    add("--pools", nargs="+", type=int, default=[64, 32], help="the first is run in more ways")
    add("--terms", type=int, default=3, help="the first pool is also run at so many")
    add("--quick", action="store_true", help="leave out the paper's kernels and the plots")
    add("--no-profile", dest="profile", action="store_false")
    add("--plots", type=Path, default=Path("build"), help="the folder for the two plots")
    arguments = parser.parse_args(argv)
    usual = [name for name in subjects.BUILDERS if name != "widenet" and not arguments.models]
    rows = []
    for board in (board for board in (F207, F103) if board.name in arguments.boards):
        for name in arguments.networks or usual:
            shape = {"classes": 10} if (name, board) == ("tinyconv", F103) else {}
            rows += speed_rows(subjects.built(name, arguments.data, **shape), board, arguments)
        for path in arguments.models:
            rows += speed_rows(subjects.from_file(path, arguments.data), board, arguments)
    headers = ["Network", "Board", "Pool", "Kernel, bits", "CMSIS-NN", "Our int8", "Ours"]
    headers += ["Speed-up", "ms", "Estimate over meter", "Flash", "RAM"]
    table = tabulate(rows, [*headers, "Convs smaller", "File smaller"], "github", ".2f", ",")
    print(f"Millions of modelled cycles\n\n{table}", flush=True)
    if not arguments.quick:
        plots.speed_against_bits(arguments.plots / "bits.svg")
        plots.kernels_against_filters(arguments.plots / "filters.svg")


if __name__ == "__main__":
    main()
