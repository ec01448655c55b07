"""Networks from both of PyTorch's exporters: their accuracy, and their cycles against Keras's.

pip install torch onnxscript
python -m benchmarks.pytorch [NETWORK ...]
"""

import argparse
import contextlib
import io
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from tabulate import tabulate

import wp_compress
import wp_runtime
from benchmarks.pytorch_networks import PAIRS, Pair

_CORE, _BUDGET, _CYCLE_GAP = "cortex-m4", 1.0, 0.05
_SPLITS = {"train": 4000, "val": 2000, "test": 5000}
_EXPORTERS: dict[str, dict[str, Any]] = {
    "default": {"dynamo": True, "dynamic_shapes": ({0: "batch"},)},
    "older": {"dynamo": False, "input_names": ["x"], "dynamic_axes": {"x": {0: "batch"}}},
}


def _on_core(model: bytes, x: np.ndarray) -> dict[str, Any]:
    return wp_runtime.run(model, x, on=_CORE, limit=3).board


def _cycles(model: Any, x: np.ndarray) -> int:
    """At two terms, so that no choice of the search comes between the two importers."""
    result = wp_compress.compress(model, x[:200], epochs=0, terms=2, board=_CORE)
    return _on_core(result.conversion.model, x)["cycles"]


def _rows(pair: Pair, folder: Path) -> Iterator[dict[str, Any]]:
    last = {split: pair.samples(seed, _SPLITS[split]) for seed, split in enumerate(_SPLITS)}
    x = {s: np.moveaxis(last[s][0], -1, 1 if pair.is_channels_first else -1).copy() for s in last}
    y = {split: last[split][1] for split in last}
    model = pair.trained(x["train"], y["train"])
    with torch.no_grad():
        scores = model(torch.tensor(x["test"])).numpy()
    twin = pair.rewritten(model)
    np.testing.assert_allclose(twin(last["test"][0][:64]), scores[:64], atol=1e-3)
    in_keras = _cycles(twin, last["train"][0])
    with_same = _cycles(pair.rewritten(model, pads_as_keras=True), last["train"][0])
    data = {f"{name}_{s}": each[s] for name, each in (("x", x), ("y", y)) for s in ("train", "val")}
    for exporter, options in _EXPORTERS.items():
        path = folder / f"{exporter}.onnx"
        with contextlib.redirect_stdout(io.StringIO()):
            torch.onnx.export(model, (torch.tensor(x["train"][:2]),), path, **options)
        result = wp_compress.compress(path, data, epochs=0, board=_CORE)
        converted = result.conversion.model
        yield {
            "Exporter": exporter,
            "PyTorch": 100 * np.mean(scores.argmax(axis=1) == y["test"]),
            "Converted": 100 * (wp_runtime.run(converted, (x["test"], y["test"])).accuracy or 0),
            "Verdict": result.verdict and result.verdict.name,
            "Host's bytes": _on_core(converted, x["test"])["matches_host"],
            "ONNX": _cycles(path, x["train"]),
            "Keras": in_keras,
            "Keras, same": with_same,
        }


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("networks", nargs="*", metavar="NETWORK", help=", ".join(PAIRS))
    rows = []
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        for name in parser.parse_args().networks or PAIRS:
            rows += [{"Network": name, **row} for row in _rows(PAIRS[name], Path(folder))]
    print(tabulate(rows, "keys", floatfmt=".2f", intfmt=","))
    return not all(
        row["PyTorch"] - row["Converted"] <= _BUDGET
        and row["Host's bytes"]
        and abs(row["ONNX"] / row["Keras"] - 1) <= _CYCLE_GAP
        for row in rows
    )


if __name__ == "__main__":
    sys.exit(main())
