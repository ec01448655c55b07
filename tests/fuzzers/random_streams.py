"""Seeded random streams: every answer against stock TFLM on the twin, for that window.

python -m tests.fuzzers.random_streams FIRST_SEED COUNT
"""

import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

import numpy as np
from keras import layers

import wp_convert
import wp_keras as wp
from benchmarks import harness
from tests.fuzzers.random_graphs import RandomGraph
from tests.fuzzers.random_rows import SANITIZED, written_source
from tests.helpers import ROOT
from tests.helpers.compilers import CLANGXX
from tests.helpers.support import inputs_for
from wp_common import WeightPoolError
from wp_common.streams import windows
from wp_convert.emit.library import plan_library
from wp_convert.options import Options
from wp_convert.schedule.plan import Plan
from wp_convert.targets import BARE_CORES
from wp_keras.graphs.importing import graph_of
from wp_runtime.host import run_in_tflm


class LongGraph(RandomGraph):
    """Long enough along its frames for rows to be reused, and with one input."""

    def sides(self):
        frames = int(self.rng.integers(24, 70))
        return [frames, *self.rng.integers(1, 9, self.rank - 1).tolist()]

    def front(self, inputs):
        x = super().front(inputs)
        for _ in range(self.rng.integers(3)):
            padding = self.pick("valid", "valid", "same", "causal" if self.rank == 1 else "valid")
            size = [self.pick(2, 3, 5), 1][: self.rank]
            dilation = [self.pick(1, 1, 2), 1][: self.rank]
            x = self.layer("Conv", 8, size, padding=padding, dilation_rate=dilation)(x)
        return x

    def heads(self, x):
        if self.rng.random() < 0.3:  # only the newest rows
            spared = x.shape[1] - int(self.rng.integers(1, x.shape[1] + 1))
            crop = (spared, 0) if self.rank == 1 else ((spared, 0), (0, 0))
            return [layers.Dense(3)(layers.Flatten()(self.layer("Cropping", crop)(x)))]
        return super().heads(x)


class Case(NamedTuple):
    content: bytes
    plan: Plan
    frames: np.ndarray
    expected: bytes


def case_of(content, twin, board, frames):
    plan = plan_library(content, Options(board.name))
    seen = np.ascontiguousarray(windows(frames, plan.stream.frames, plan.stream.hop))
    answers = [y.reshape(len(y), -1) for y in run_in_tflm(twin, [seen])]
    return Case(content, plan, frames, np.hstack(answers).tobytes())


def cases_of(seed):
    """A short hop, a long one, and lines in the least RAM."""
    random = LongGraph(seed)
    if len(random.model.inputs) > 1:
        return
    wp.cluster(model := wp.pool_model(random.model, terms=2), inputs_for(random.model))
    graph, board = graph_of(model), random.pick(*BARE_CORES)
    length, *frame = graph.inputs[0].sample_shape
    whole = length + random.pick(0, 0, 3)
    for first in (1, int(random.rng.integers(2, length)), whole):
        for hop in range(first, whole + 1):
            try:
                conversion = wp_convert.convert(graph, board=board.name, hop=hop)
                break
            except WeightPoolError as error:
                assert "could reuse none" in str(error)
        if hop >= length:
            ram = conversion.report.least_ram_bytes
            conversion = wp_convert.convert(graph, board=board.name, hop=hop, ram=ram)
        count = length + hop * max(3, 2 * length // hop) + hop // 2
        frames = random.rng.integers(-128, 128, (count, *frame), np.int8)
        case = case_of(conversion.model, conversion.twin, board, frames)
        assert conversion.report.ram_bytes == case.plan.ram_bytes
        yield case


def streamed(cases, folder, flags=SANITIZED):
    """Each library's answers. State and arena have just their sizes, and hold noise when free."""
    sources, calls = [], ""
    for number, case in enumerate(cases):
        sources.append(written_source(case, name := f"net{number}", folder))
        calls += f"PLAY({name}, {name.upper()}, {len(case.frames)})\n"
    includes = "".join(f'#include "{source.stem}.h"\n' for source in sources)
    (folder / "plays.h").write_text(f"{includes}void play_all() {{\n{calls}}}\n")
    sources += [ROOT / "tests/native" / "play_streams.cc", *harness.CORE.rglob("*.cc")]
    command = [CLANGXX, *flags, *harness.STRICT, f"-I{harness.CORE}", f"-I{folder}", *sources]
    subprocess.run([*command, "-o", folder / "main"], check=True)
    frames = b"".join(case.frames.tobytes() for case in cases)
    return subprocess.run(
        [folder / "main"], input=frames, stdout=subprocess.PIPE, check=True
    ).stdout


def assert_exact(cases, folder):
    answers = streamed(cases, folder)
    for number, case in enumerate(cases):
        own, answers = answers[: len(case.expected)], answers[len(case.expected) :]
        assert own == case.expected, (number, case.plan.stream.hop, case.plan.stream.kind)
    assert not answers


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    for start in range(first, first + count, 20):
        seeds = range(start, min(start + 20, first + count))
        found = [case for seed in seeds for case in cases_of(seed)]
        with tempfile.TemporaryDirectory() as scratch:
            assert_exact(found, Path(scratch))
        kinds = ", ".join(sorted({case.plan.stream.kind for case in found}))
        print(
            f"Seeds {seeds[0]} to {seeds[-1]} are exact: {len(found)} streams, {kinds}", flush=True
        )
