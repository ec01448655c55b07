"""Published models whose state is fed back, along noisy speech, against ONNX Runtime.

python -m benchmarks.stateful DIGITS [--dtln model_1.onnx model_2.onnx] [--silero FILE.onnx]

DIGITS is the folder `recordings` of the Free Spoken Digit Dataset. Four speakers give the samples
for converting, and the other two those that are judged.
"""

import argparse
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import soundfile
import soxr
from numpy.lib.stride_tricks import sliding_window_view

import wp_compress
import wp_runtime

Model = Callable[[np.ndarray], np.ndarray]
RATE, BLOCK, STEP = 16_000, 512, 128
SPEAKERS = ("george", "jackson", "lucas", "nicolas"), ("theo", "yweweler")


def speech(folder: Path, is_judged: bool, seconds: int, pause: float, ratio: float) -> np.ndarray:
    """Clean and noisy. Each six digits have one speaker, and noise about `ratio` dB below them."""
    rng, parts = np.random.default_rng(int(is_judged)), list[np.ndarray]()
    while sum(part.shape[1] for part in parts) < seconds * RATE:
        files = sorted(folder.glob(f"*_{rng.choice(SPEAKERS[is_judged])}_*.wav"))
        level, words = 10 ** (rng.uniform(-28, -22) / 20), []
        for number in rng.choice(len(files), 6):
            word = soxr.resample(*soundfile.read(files[number]), RATE)
            words += [word * level / word.std(), np.zeros(int(RATE * pause * rng.uniform(0.1, 1)))]
        clean = np.concatenate(words)
        colour = rng.choice([0, 0.7, 0.95]) ** np.arange(100)
        noise = np.convolve(rng.normal(size=len(clean)), colour, "same")
        noise *= level / noise.std() * 10 ** (-(ratio + rng.uniform(-7.5, 7.5)) / 20)
        parts.append(np.stack([clean, clean + noise]))
    return np.hstack(parts)[:, : seconds * RATE].astype(np.float32)


def blocks(sound: np.ndarray, size: int, step: int) -> np.ndarray:
    return sliding_window_view(np.pad(sound, (size - step, 0)), size)[::step].copy()


def original(path: Path, state_shape: tuple[int, ...], x: np.ndarray, **settings: Any) -> Any:
    session = onnxruntime.InferenceSession(path)
    signal, name = (each.name for each in session.get_inputs()[:2])
    state, answers = np.zeros(state_shape, np.float32), []
    for sample in x:
        answer, state = session.run(None, {signal: sample[None], name: state, **settings})
        answers.append(answer[0])
    return np.array(answers)


def converted(path: Path, data: Any, x: np.ndarray, **options: Any) -> Model:
    with warnings.catch_warnings(action="ignore"):
        result = wp_compress.compress(path, data, board="cortex-m4", **options)
    board = wp_runtime.run(result.conversion.model, x, on="cortex-m4", limit=10).board
    figures = ", ".join(f"{board[key]:,} {key}" for key in ("cycles", "ram_bytes", "flash_bytes"))
    print(f"{path.name}: {figures}; the host's bytes: {board['matches_host']}")
    print(
        *(line for line in result.summary.splitlines() if "loss" in line or "dB" in line), sep="\n"
    )
    return lambda given: wp_runtime.run(result.conversion.model, given).real_outputs[0]


def denoised(noisy: np.ndarray, first: Model, second: Model) -> list[np.ndarray]:
    """The input of each stage, and the sound."""
    spectra = np.fft.rfft(blocks(noisy, BLOCK, STEP))[:, None]
    magnitudes = np.abs(spectra).astype(np.float32)
    masked = np.fft.irfft(spectra * first(magnitudes).reshape(spectra.shape)).astype(np.float32)
    sound = np.zeros(len(noisy) + BLOCK)
    for number, block in enumerate(second(masked)):
        sound[number * STEP :][:BLOCK] += block.ravel()
    return [magnitudes, masked, sound[BLOCK - STEP :][: len(noisy)]]


def dtln(folder: Path, paths: list[Path]) -> None:
    theirs = [partial(original, path, (1, 2, 128, 2)) for path in paths]
    first, second, _ = denoised(speech(folder, False, 60, 0.5, 7.5)[1], *theirs)
    options: dict[str, Any] = {"terms": 0, "accuracy_budget": 100}
    ours = [
        converted(paths[0], first, first, **options),
        converted(paths[1], second, second, state="input_5=tf_op_layer_stack_5", **options),
    ]
    clean, noisy = speech(folder, True, 40, 0.5, 7.5)
    sounds = noisy, denoised(noisy, *theirs)[2], denoised(noisy, *ours)[2]
    for name, sound in zip(("noisy", "original", "converted"), sounds, strict=True):
        print(
            f"{name}: signal to noise {10 * np.log10(clean.var() / (sound - clean).var()):.2f} dB"
        )


def silero(folder: Path, path: Path) -> None:
    given, judged = (
        blocks(speech(folder, each, 200, 1.2, 15)[1], 576, BLOCK) for each in (False, True)
    )
    ours = converted(path, {"x": given, "sr": RATE}, given)(judged) > 0.5
    theirs = original(path, (2, 1, 128), judged, sr=np.array(RATE)) > 0.5
    print(f"{np.mean(ours == theirs):.1%} of {len(ours):,} decisions agree")
    print(f"The original hears speech in {theirs.mean():.0%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("digits", type=Path)
    parser.add_argument("--dtln", type=Path, nargs=2)
    parser.add_argument("--silero", type=Path)
    arguments = parser.parse_args()
    if arguments.dtln:
        dtln(arguments.digits, arguments.dtln)
    if arguments.silero:
        silero(arguments.digits, arguments.silero)
