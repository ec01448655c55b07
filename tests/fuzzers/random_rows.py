"""Seeded random graphs at random bounds on RAM, against stock TFLM on their twins.

python -m tests.fuzzers.random_rows FIRST_SEED COUNT [transformers]
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np

import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks import harness, synthetic
from tests.fuzzers.random_graphs import RandomGraph
from tests.fuzzers.transformers import RandomTransformer
from tests.helpers.compilers import CLANGXX
from tests.helpers.support import inputs_for
from wp_convert.emit import interface
from wp_convert.emit.library import plan_library
from wp_convert.options import Options
from wp_convert.schedule.plan import Plan
from wp_convert.targets import BARE_CORES
from wp_graph.formats.tflite import read_model
from wp_graph.pooling.layers import poolable_layers
from wp_keras.graphs.importing import graph_of
from wp_runtime.host import run_in_tflm

SANITIZED = ["-std=c++17", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"]


class TallGraph(RandomGraph):
    """Large enough for rings to pay."""

    def sides(self):
        return self.rng.integers(*((10, 24) if self.rank == 2 else (60, 240)), self.rank).tolist()


class Case(NamedTuple):
    content: bytes
    plan: Plan
    inputs: list
    expected: list


def cases_of(seed, bounds=3, kind=TallGraph):
    """At the least RAM, and at others between that and the fastest."""
    random = kind(seed)
    options = {"pool_size": random.pick(32, 64, 64), "group_size": random.pick(4, 8, 8)}
    options["sparse"] = random.pick(None, None, None, False)
    layers = poolable_layers(graph_of(random.model))
    pools_dense = kind is RandomTransformer
    pooled = [layer for layer in layers if layer.suits(options["group_size"], pools_dense, False)]
    terms = {layer.name: random.pick(1, 2, 3) for layer in pooled}
    wp.cluster(
        model := wp.pool_model(random.model, terms=terms, **options), inputs_for(random.model)
    )
    twin, board = graph_of(model), random.pick(*BARE_CORES)
    settings = {"board": board.name, "optimize": random.pick("speed", "speed", "size")}
    first = wp_convert.convert(twin, **settings)
    least, most = first.report.least_ram_bytes, first.report.ram_choices[-1].ram_bytes
    inputs = synthetic.random_inputs(random.rng, read_model(first.model))
    expected = [y.ravel() for y in run_in_tflm(first.twin, inputs)]
    for share in (0, *random.rng.random(bounds - 1) ** 2):
        conversion = wp_convert.convert(twin, ram=round(least + share * (most - least)), **settings)
        plan = plan_library(conversion.model, Options(board.name))
        assert conversion.report.ram_bytes == plan.ram_bytes <= plan.options.ram
        yield Case(conversion.model, plan, inputs, expected)


def written_source(case, name, folder):
    """The library's own source file, with its header beside it."""
    graph, code = case.plan.graph, case.plan.standalone
    arena = interface.arena_definition(name, code)
    (folder / f"{name}.h").write_text(interface.header(name, graph, case.content, arena))
    network = interface.network(code, wp_runtime.self_test_tensors(case.content))
    (source := folder / f"{name}.cc").write_text(interface.source(name, graph, network))
    return source


def sanitized_outputs(cases, folder):
    """Each library's own source, with an arena of just its size, and then its self-test."""
    sources, calls = [], ""
    for number, case in enumerate(cases):
        name, code = f"net{number}", case.plan.standalone
        sources.append(written_source(case, name, folder))
        calls += (
            f"{{\nvoid* arena = malloc({code.arena_bytes});\n"  # aligned, so with none to spare
        )
        for index, x in enumerate(case.inputs):
            calls += f"{{ static const int8_t x[] = {{{','.join(map(str, x.ravel()))}}};\n"
            calls += f"memcpy({name}_input(arena, {index}), x, sizeof x); }}\n"
        calls += f"{name}_invoke(arena);\n"
        for index, y in enumerate(case.expected):
            calls += f"fwrite({name}_output(arena, {index}), 1, {y.size}, stdout);\n"
        calls += f"if ({name}_self_test(arena)) return {number + 1};\n"
        calls += f"{name}_invoke_limited(arena, {1 + number % 7}, 0, 0);\nfree(arena);\n}}\n"
    headers = ["<stdio.h>", "<stdlib.h>", "<string.h>", *(f'"{s.stem}.h"' for s in sources)]
    includes = "".join(f"#include {header}\n" for header in headers)
    (main := folder / "main.cc").write_text(f"{includes}int main() {{\n{calls}}}\n")
    command = [CLANGXX, *SANITIZED, *harness.STRICT, f"-I{harness.CORE}", main, *sources]
    subprocess.run([*command, *harness.CORE.rglob("*.cc"), "-o", folder / "main"], check=True)
    return subprocess.check_output([folder / "main"])


def assert_exact(cases, folder):
    expected = b"".join(y.tobytes() for case in cases for y in case.expected)
    assert sanitized_outputs(cases, folder) == expected
    listings = [
        harness.Listing(
            harness.with_arena(c.plan.standalone), c.inputs, [y.size for y in c.expected]
        )
        for c in cases
    ]
    for board, results in harness.outputs_on(listings, BARE_CORES).items():
        for number, (case, outputs) in enumerate(zip(cases, results, strict=True)):
            assert all(map(np.array_equal, outputs, case.expected)), (board.name, number)


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:3])
    kind = RandomTransformer if sys.argv[3:] else TallGraph
    for start in range(first, first + count, 10):
        seeds = range(start, min(start + 10, first + count))
        found = [case for seed in seeds for case in cases_of(seed, kind=kind)]
        with tempfile.TemporaryDirectory() as scratch:
            assert_exact(found, Path(scratch))
        banded = sum(bool(step.band_rows) for case in found for step in case.plan.steps)
        print(
            f"Seeds {seeds[0]} to {seeds[-1]} are exact, with {banded} layers in bands", flush=True
        )
