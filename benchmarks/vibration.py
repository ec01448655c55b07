"""Trains a vibration monitor on a fan's normal running, and runs it on an emulated Cortex-M0+.

python -m benchmarks.vibration FOLDER [--report FILE.html]

FOLDER is datasets/ceiling-fan of github.com/ShawnHymel/tinyml-example-anomaly-detection. Shawn
Hymel recorded it: three axes in g, at 200 Hz, with and without a weight on one blade.
"""

import argparse
import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path

import keras
import numpy as np
from keras import layers
from tabulate import tabulate

import wp_keras as wp
import wp_runtime
from wp_common.anomalies import Alarms
from wp_compress import compress
from wp_convert import html_report

CORE, RAW_SCALE = "cortex-m0plus", 1 / 2048
_SPEEDS = [("low",), ("low", "med", "high")]


def lay_out(recordings: Path, folder: Path, speeds: Sequence[str]) -> None:
    """Each run is parted in time: half to train, a fifth to validate, and the rest to test.

    Faults are only in the test split, so neither training nor converting sees one.
    """
    for weights, kind in enumerate(("normal", "fault")):
        for mode in (f"{speed}_{weights}" for speed in speeds):
            files = sorted((recordings / f"fan_0_{mode}_weight").glob("*.csv"))
            if not files:
                raise SystemExit(f"{recordings} has no fan_0_{mode}_weight; give ceiling-fan.")
            for share, file in zip(np.arange(len(files)) / len(files), files, strict=True):
                split = "train" if share < 0.5 else "val" if share < 0.7 else "test"
                if kind == "normal" or split == "test":
                    (place := folder / split / kind).mkdir(parents=True, exist_ok=True)
                    shutil.copy(file, place / f"{mode}_{file.name}")


def trained(folder: Path) -> tuple[keras.Model, np.ndarray, np.ndarray]:
    """An autoencoder of the mean spectrum, and the test windows with their being faults."""
    keras.utils.set_random_seed(0)
    spectrum = keras.Sequential(
        [
            keras.Input((200, 3)),
            wp.SpectralFeatures(rate=200, frame=128, step=72, floor=0.02),
            normalization := layers.Normalization(),
            layers.GlobalAveragePooling1D(),
        ]
    )
    data = wp.load_recordings(folder, spectrum, class_names=("normal", "fault"))
    assert data.train and data.test and data.test.y is not None
    normalization.adapt(spectrum.layers[0](data.train.x[0]))
    features = np.asarray(spectrum(data.train.x[0]))
    widths = [layers.Dense(width, "relu") for width in (32, 8, 32)]
    coder = keras.Sequential([*widths, layers.Dense(features.shape[-1])])
    coder.compile(keras.optimizers.Adam(0.003), "mse", steps_per_execution=32)
    coder.fit(features, features, epochs=40, verbose=0)
    return keras.Model(spectrum.inputs[0], coder(spectrum.outputs[0])), data.test.x[0], data.test.y


def row_for(recordings: Path, speeds: Sequence[str], report: Path | None) -> list[object]:
    with tempfile.TemporaryDirectory() as name:
        lay_out(recordings, folder := Path(name), speeds)
        model, x, is_fault = trained(folder)
        result = compress(model, folder, task="anomaly", epochs=0, board=CORE, raw_scale=RAW_SCALE)
    if report:
        report.write_text(html_report(result.conversion.report, "fan", result))
    run = wp_runtime.run(result.conversion.model, (x, is_fault), on=CORE)
    assert run.alarms and run.board["matches_host"]
    scores = np.asarray(wp.with_anomaly_score(model, x[is_fault == 0])(x))
    pair = Alarms.of(scores, is_fault, run.alarms.threshold), run.alarms
    return [
        ", ".join(speeds),
        f"{run.alarms.faults}, {run.alarms.normal}",
        " -> ".join(f"{each.detected / each.faults:.1%}" for each in pair),
        " -> ".join(f"{each.false_alarms / each.normal:.1%}" for each in pair),
        run.board["cycles"],
        run.board["layers"][0]["cycles"],
        run.board["ram_bytes"],
        run.board["flash_bytes"],
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--report", type=Path, help="of the last row")
    arguments = parser.parse_args()
    rows = [row_for(arguments.folder, speeds, arguments.report) for speeds in _SPEEDS]
    headers = ["Normal speeds", "Faulty, normal", "Caught, float -> core", "False alarms"]
    headers += ["Modelled cycles", "Of those, front end", "RAM", "Flash"]
    print(tabulate(rows, headers, "github", intfmt=","))


if __name__ == "__main__":
    main()
