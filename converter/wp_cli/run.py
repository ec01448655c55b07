"""wp-run"""

import argparse
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wp_cli.command import BOARDS, CHECK_FAILED, Parser, add_data_options, board, hertz, positive
from wp_common import WeightPoolError
from wp_common.files import require_distinct, require_writable
from wp_common.progress import say
from wp_convert.outputs import sealed, write_outputs

_LEAST_OF_A_LAYER = 200  # cycles; a convolution with fewer was timed with an earlier one
_OF_RECORD = ("pixel_range", "fit", "resizing", "columns", "raw_scale", "hop", "threshold")
_OF_RUN = ("on", "clock", "port", "limit", "activation_bits", "timeout", "task", *_OF_RECORD)
_OF_DETECTOR = ("smoothing", "classes", "frame_rate", "events")


def parser() -> Parser:
    parser = Parser(
        "wp-run", description="Run a .tflite on the host, or on an emulated or real board."
    )
    add = parser.add_argument
    add("model", metavar="MODEL", type=Path, help="a .tflite, or on the host an .onnx")
    add_data_options(add, required=True)
    told = f"host, or to emulate one of {', '.join(BOARDS)}, or your own .toml"
    add("--on", default="host", metavar="TARGET", type=_place, help=told)
    add("--clock", metavar="RATE", type=hertz, help="of an emulated board, such as 133MHz")
    add("--port", metavar="DEVICE", help="the serial port of a board that holds this model")
    told = "exit with 3 below this accuracy, such as 0.9 or 90%%"
    add("--min-accuracy", metavar="SHARE", type=_share, help=told)
    add("--hop", metavar="N", type=positive, help="frames between windows; default: the model's")
    add("--limit", metavar="N", type=positive, help="run only the first N samples")
    add("--activation-bits", metavar="N", type=int, default=8, help="at most N in pooled layers")
    add("--timeout", metavar="SECONDS", type=positive, default=60, help="for a reply on --port")
    add("--save", metavar="OUT.npy", type=Path, help="write the int8 outputs, one row a sample")
    add("--json", action="store_true", help="print one JSON object and nothing else")

    add = parser.add_argument_group("detections in one long recording, with a hop").add_argument
    told = "for a class's score, by default 0.5; or for an anomaly score, in any data"
    add("--threshold", metavar="SCORE", type=_number, help=told)
    add("--smoothing", metavar="N", type=positive, help="answers to average; default: 3")
    add("--detect", metavar="CLASS", action="append", dest="classes", help="default: every class")
    add("--frame-rate", metavar="HZ", type=float, help="to give times in seconds")
    told = "the true events, to count misses and false alarms: start, end and label, in seconds"
    add("--events", metavar="FILE.csv", type=Path, help=told)
    add("--report", metavar="FILE.html", type=Path, help="plot the scores over time")
    return parser


def _number(text: str) -> float:
    try:
        return round(float(text[:-1]) / 100, 12) if text.endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 0.9 or 90%") from None


def _share(text: str) -> float:
    if not 0 <= (number := _number(text)) <= 100:
        raise argparse.ArgumentTypeError(f"{text!r} is not a share such as 0.9 or 90%")
    return round(number / 100, 12) if number > 1 else number


def _place(text: str) -> str:
    return text if text == "host" else board(text)


def main(argv: Sequence[str] | None = None) -> int:
    return parser().run(_run, argv)


def _run(arguments: argparse.Namespace) -> int:
    import numpy as np

    import wp_runtime

    written = [path for path in (arguments.save, arguments.report) if path]
    for path in written:
        require_writable(path)
    require_distinct(written, [*filter(None, [arguments.model, arguments.data, arguments.events])])
    options = {name: getattr(arguments, name) for name in _OF_RUN}
    settings = {
        name: value for name in _OF_DETECTOR if (value := getattr(arguments, name)) is not None
    }
    if settings or arguments.report:
        options["detector"] = wp_runtime.Detector(**settings)
    result = wp_runtime.run(arguments.model, arguments.data, **options)
    if arguments.save:
        content = io.BytesIO()
        np.save(content, result.rows)
        write_outputs({arguments.save: sealed(content.getvalue())})
    if arguments.report and result.timeline:
        page = result.timeline.page(f"{arguments.model.name} on {arguments.data.name}")
        write_outputs({arguments.report: sealed(page.encode(errors="replace"))})
    facts = result.as_dict()
    print(json.dumps(facts) if arguments.json else result.found + _text(facts))
    if result.timeline and not arguments.json:
        print(f"\n{result.timeline}")
    if facts.get("matches_host") is False:
        raise WeightPoolError(
            "The board's outputs differ from the host's; flash it again, and check that its "
            "firmware writes nothing into the model's memory."
        )
    if (least := arguments.min_accuracy) is None:
        return 0
    if result.accuracy is None:
        cause = result.unused_labels or "the samples have no labels; give data that has them"
        raise WeightPoolError(f"--min-accuracy has no accuracy to check: {cause}.")
    if result.accuracy >= least:
        return 0
    say(f"wp-run: The accuracy of {result.accuracy:.2%} is below --min-accuracy {100 * least:g}%.")
    return CHECK_FAILED


def _text(facts: dict[str, Any]) -> str:
    from tabulate import tabulate

    from wp_common.anomalies import Alarms

    if facts["accuracy"] is not None:
        said = f"accuracy {facts['accuracy']:.2%}"
    elif "unused_labels" in facts:
        said = f"no accuracy. The labels are not used: {facts['unused_labels']}"
    else:
        said = "no class labels"
    counted = f"answers at a hop of {facts['hop']:,}" if "hop" in facts else "samples"
    lines = [f"{facts['samples']:,} {counted}, {said}."]
    if "alarms" in facts:
        alarms, scores = Alarms(**facts["alarms"]), facts["scores"]
        lines.append(f"The anomaly scores run from {min(scores):.4g} to {max(scores):.4g}.")
        lines.append(f"Above the threshold of {alarms.threshold:.4g}: {alarms}.")
    if facts.get("clipped"):
        lines.append(f"{facts['clipped']:.2%} of the input values are beyond the calibrated range.")
    if "cycles" not in facts:
        return "\n".join(lines)
    total = max(facts["cycles"], 1)
    timed = [layer for layer in facts["layers"] if layer["cycles"]]
    rows = [[t["name"], t["op"].lower(), t["cycles"], t["cycles"] / total] for t in timed]
    are_counted = facts["cycles_are"] == "instructions"
    unit = "instructions" if are_counted else f"{facts['cycles_are']} cycles"
    if rows:
        headers = ["layer", "op", unit, "share"]
        lines[:0] = [tabulate(rows, headers, intfmt=",", floatfmt=".1%", disable_numparse=[0]), ""]
        if any("conv" in op and cycles < _LEAST_OF_A_LAYER for _, op, cycles, _ in rows):
            lines.insert(1, "Layers that take turns on bands of rows are timed under the first.")
    lines += [
        f"{facts['cycles']:,} {unit} an inference: "
        f"{facts['milliseconds']:.1f} ms at {facts['hertz'] / 1e6:g} MHz."
    ]
    if facts["timing"]:
        lines.append(f"That time is {facts['timing']}.")
    if facts["flash_bytes"]:
        lines.append(f"Flash {facts['flash_bytes']:,} bytes, RAM {facts['ram_bytes']:,} bytes.")
    if facts["matches_host"]:
        lines.append("Every output byte equals the host's.")
    return "\n".join(lines)
