"""The figures of docs/guides/signals.md.

python -m benchmarks.signals                 the front end, and net_predict on a core with no FPU
python -m benchmarks.signals --mlperf DIR    DIR is a clone of github.com/mlcommons/tiny
"""

import argparse
import math
import tempfile
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import keras
import numpy as np
from keras import layers
from msgspec import structs
from scipy.signal import lfilter
from tabulate import tabulate

import wp_compress
import wp_convert
import wp_keras as wp
import wp_runtime
from benchmarks import harness, inputs, subjects
from benchmarks.speech import spoken
from examples.networks import gestures
from wp_common.data.wav_files import read_wav
from wp_common.streams import windows
from wp_convert.targets import BARE_CORES, BOARDS, Board
from wp_graph.audio.front_end import FrontEnd, pcm_of
from wp_runtime import toolchain
from wp_runtime.bare_core import BareCore, Job

# As MLPerf Tiny's streaming wake word was trained, but for its window, which is not periodic.
WAKE_WORD: dict[str, Any] = {
    "frame": 1024,
    "step": 512,
    "mels": 40,
    "low": 0,
    "high": 8000,
    "window": "hamming",
}
WAKE_WORD |= {"preemphasis": 31 / 32, "power": True}
RAW_SCALE = (1 / 8192,) * 3 + (1 / 16.4,) * 3
_CALLS = """
#include "net.h"
#include "ports.h"
static uint8_t arena[NET_ARENA_BYTES];
static float values[NET_INPUT_SIZE], scores[NET_OUTPUT_SIZE];
static int16_t counts[NET_RAW_SIZE];
__attribute__((section(".init"))) void start(void) {
  tell(kInput, (uintptr_t)values), tell(kInput, (uintptr_t)counts);
  tell(kLap, 0), net_predict(arena, values, scores), tell(kLap, 2);
  tell(kOutput, (uintptr_t)net_output(arena, 0));
  tell(kLap, 0), net_predict_raw(arena, counts, scores), tell(kLap, 3);
  net_input_raw(arena, counts);
  tell(kLap, 0), net_invoke(arena), tell(kLap, 1);
  tell(kOutput, (uintptr_t)net_output(arena, 0));
  for (;;) tell(kStop, 0);
}
"""


def frame_cycles(boards: Sequence[Board]) -> dict[Board, list[int]]:
    """For one frame of 1,024 samples and 40 bands: of powers, and of magnitudes."""
    frame, programs, wanted = spoken("she sells sixty shells")[None, 3000:4024], [], []
    for power in (True, False):
        front = FrontEnd.of(replace(wp.AudioFeatures(**WAKE_WORD).settings, power=power), 1024)
        programs.append(inputs.of_frames(front, 0.1, 0, pcm_of(frame)))
        wanted.append(front.codes(frame, 0.1, 0).ravel())
    found = harness.measure(programs, boards)
    for board, runs in found.items():
        if not np.array_equal([run.outputs[0] for run in runs], wanted):
            raise SystemExit(f"The features on {board.name} are not the host's")
    return {board: [run.cycles for run in runs] for board, runs in found.items()}


def call_costs(board: Board) -> tuple[dict[str, list[int]], wp_convert.Report]:
    """Of net_invoke, net_predict and net_predict_raw, on the gesture network behind an edge."""
    keras.utils.set_random_seed(0)
    counts = np.random.default_rng(0).normal(0, 4000, (64, 119, 6)).astype(np.int16)
    x = (counts * RAW_SCALE).astype(np.float32)
    normalization = layers.Normalization(mean=x.mean((0, 1)), variance=x.var((0, 1)))
    model = keras.Sequential([keras.Input((119, 6)), normalization, gestures()])
    pooled = subjects.Subject("gestures", [x], model).pooled(64, 2)
    conversion = wp_convert.convert(pooled, board=board.name, raw_scale=RAW_SCALE)
    with tempfile.TemporaryDirectory() as name:
        wp_convert.write_library(conversion.model, folder := Path(name), "net", board.name)
        (folder / "src/main.c").write_text(_CALLS)
        sources = sorted(p for kind in ("c", "cpp", "S") for p in folder.glob(f"src/**/*.{kind}"))
        flags = "-O2", f"-I{folder}/src", f"-I{toolchain.BARE}"
        objects = toolchain.compile_all(board.core, sources, folder, flags)
        image = toolchain.link(board.core, objects, folder / "image.elf")
    expected, found = wp_runtime.run(conversion.model, x[:1]).rows[0], {}
    counting = structs.replace(board, core=structs.replace(board.core, timing=None))
    for unit, meter in (("modelled cycles", board), ("instructions", counting)):
        [run] = BareCore(image, meter).run([Job([x[0], counts[0]], [len(expected)] * 2)])
        if not np.array_equal(run.outputs, [expected] * 2):
            raise SystemExit(f"The outputs on {board.name} are not TFLM's")
        found[unit] = [run.laps[number] for number in range(3)]
    return found, conversion.report


def _wake_word_model(path: Path) -> keras.Model:
    """Its features are decibels of the power for each sample, with -52 to 12 as 0 to 1."""
    network = wp.load_model(path, np.zeros((1, 30, 1, 40), np.float32))
    return keras.Sequential(
        [
            keras.Input((1024 + 29 * 512,)),
            wp.AudioFeatures(**WAKE_WORD),
            layers.Rescaling(10 / math.log(10) / 64, (52 - 10 * math.log10(1024)) / 64),
            layers.ReLU(1.0),
            layers.Reshape((30, 1, 40)),
            network,
        ]
    )


def _windows_to_pool_on(clip: np.ndarray, length: int, count: int = 1000) -> np.ndarray:
    """One real clip and synthetic words, over noise. None of it is in the recording."""
    rng, words = (
        np.random.default_rng(0),
        ["marvin", "marvin", "seven", "happy", "house", "morning"],
    )
    voices = [f"en-us+{kind}{number}" for kind in "mf" for number in range(1, 5)]
    clips = [spoken(word, voice) for word in words for voice in voices] + [clip] * 16
    x = np.zeros((count, length))
    for row in x:
        word = np.pad(clips[rng.integers(len(clips))], length)
        start = int(np.abs(word).argmax() - rng.uniform(-0.1, 1) * length)
        word = np.pad(word[start:], (0, length))[:length] / np.abs(word).max()
        noise = lfilter([1], [1, -rng.uniform(0.5, 0.99)], rng.normal(size=length))
        row += word * rng.uniform(0.1, 0.9) + noise / noise.std() * 10 ** rng.uniform(-3, -1.3)
    return pcm_of(x) / np.float32(32768)


def wake_word(clone: Path) -> None:
    folder = clone / "benchmark/training/streaming_wakeword"
    model = _wake_word_model(folder / "trained_models/str_ww_ref_model.h5")
    clip = read_wav(clone / "benchmark/runner/sd_card/marvin_617de221_0.wav", 16000)[0][:, 0]
    x, names = _windows_to_pool_on(clip, model.input_shape[1]), ["marvin", "silence", "other"]
    result = wp_compress.compress(model, x, epochs=0, board="cortex-m4", hop=1, class_names=names)
    print(result.conversion.report, result.summary, sep="\n")
    recording, detector = (
        folder / "short_wav_easy10s.wav",
        wp_runtime.Detector(0.5, classes=names[:1]),
    )
    run = wp_runtime.run(result.conversion.model, recording, on="cortex-m4", detector=detector)
    whole = read_wav(recording, 16000)[0][:, 0]
    exact = model.predict(windows(whole, model.input_shape[1], 512), verbose=0)
    same = np.mean(run.real_outputs[0].argmax(axis=1) == exact.argmax(axis=1))
    print(f"\n{same:.1%} of {len(exact)} answers on the recording are the float model's.")
    print(f"The core gives the host's bytes: {run.board['matches_host']}.")
    print(f"{run.board['cycles']:,} modelled cycles an answer, of which the front end takes")
    print(f"{run.board['layers'][0]['cycles']:,}. RAM {run.board['ram_bytes']:,} bytes.")
    print(*(run.timeline.detections if run.timeline else ()), sep="\n")


def main(words: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--mlperf", type=Path)
    if clone := parser.parse_args(words).mlperf:
        return wake_word(clone)
    rows = [[board.name, *cycles] for board, cycles in frame_cycles(BARE_CORES).items()]
    print(tabulate(rows, ["Core", "power=True", "power=False"], "github", intfmt=","), end="\n\n")
    costs = call_costs(BOARDS["cortex-m0plus"])[0]
    rows = [[unit, a, b, b / a, c, c / a] for unit, (a, b, c) in costs.items()]
    heads = ["Unit", "net_invoke", "net_predict", "Times", "net_predict_raw", "Times"]
    print(tabulate(rows, heads, "github", ".2f", ","))


if __name__ == "__main__":
    main()
