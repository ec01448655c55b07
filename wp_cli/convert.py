"""wp-convert"""

import argparse
import json
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from wp_cli.command import (
    BOARDS,
    Parser,
    add_pixel_range,
    import_tensorflow_quietly,
    positive,
    whole,
)
from wp_common import WeightPoolError
from wp_common.errors import flag
from wp_common.files import require_distinct, require_writable, write_files

_NEED_DATA = (
    *("pool_size", "group_size", "lut_bits", "pool_dense", "pool_first", "keep_int8", "sparse"),
    *("terms", "epochs", "checkpoint", "search_bits", "accuracy_budget", "search_epochs"),
    "pixel_range",
)


def parser() -> Parser:
    parser = Parser(
        "wp-convert", description="Convert a Keras model to a .tflite with WP_CONV ops."
    )
    add = parser.add_argument
    add(
        "model",
        metavar="MODEL",
        type=Path,
        help="an .h5 or .keras file; for --project, a .tflite too",
    )
    add("-o", "--output", metavar="OUT.tflite", type=Path, help="default: beside MODEL")
    add("--board", choices=BOARDS, help="tune for it, and report flash, RAM and time")
    add("--ram", metavar="BYTES", type=positive, help="the most RAM to use; default: the board's")
    add("--project", metavar="DIR", type=Path, help="write a PlatformIO project")
    add("--twin", metavar="TWIN.tflite", type=Path, help="write the network in builtin ops too")
    add("--report", metavar="FILE.html", type=Path, help="write the report as a web page")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--activation-bits", metavar="N", type=int, choices=range(1, 9), help="default: as trained")
    add("--kernel", default="auto", choices=("auto", "bitserial", "cached", "precompute", "tiled"))
    add("--optimize", default="speed", choices=("speed", "size"))
    add("--lut", default="auto", choices=("auto", "inline", "shared"))

    add = parser.add_argument_group("pooling a float model").add_argument
    add("--data", type=Path, help="an .npz, an .npy or a folder of images")
    add_pixel_range(add)
    add("--accuracy-budget", metavar="POINTS", type=float, help="the most to lose; default: 1")
    add("--epochs", metavar="N", type=whole, help="0 trains nothing; default: 10, or 0 if pooled")
    add("--terms", metavar="N", type=int, choices=range(1, 6), help="1 to 5; default: by budget")
    add("--checkpoint", metavar="DIR", type=Path, help="save each epoch here, and resume from it")
    add("--pool-size", metavar="N", type=positive, help="16 to 256; default: 64")
    add("--group-size", type=int, choices=(4, 8, 16), help="default: 8")
    add("--lut-bits", type=int, choices=(4, 8, 16), help="default: 8")
    add("--no-sparse", dest="sparse", action="store_false", default=None, help="a k-means pool")
    add("--pool-dense", action="store_true", default=None, help="always pool dense layers")
    add("--pool-first", action="store_true", default=None, help="always pool those of few channels")
    add("--keep-int8", metavar="LAYER", action="append", help="leave it unpooled; may be repeated")

    add = parser.add_argument_group("finding the fewest activation bits, with --data").add_argument
    add("--search-bits", choices=("network", "layer"), help="one width, or one for each layer")
    add("--search-epochs", metavar="N", type=positive, help="fine-tune at the widths found")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    return parser().run(_convert, argv)


def _convert(arguments: argparse.Namespace) -> None:
    if arguments.project and arguments.model.suffix == ".tflite":
        _write_project_alone(arguments)
        return
    output = arguments.output or arguments.model.parent / f"{arguments.model.stem}.tflite"
    tuned_path = output.parent / f"{output.stem}.pooled.keras"
    _check(arguments, output, tuned_path)
    import_tensorflow_quietly()
    import wp_compress
    import wp_convert
    import wp_keras
    import wp_runtime
    from wp_convert.project import project_files, require_project_folder
    from wp_keras.ranges import keepers_of

    if arguments.project:
        require_project_folder(arguments.project)
    options = {
        name: getattr(arguments, name)
        for name in ("activation_bits", "kernel", "optimize", "lut", "ram")
    }
    options["board"] = arguments.board or (arguments.project and BOARDS[0])
    model, result = wp_keras.load_model(arguments.model), None
    if arguments.data:
        given = _given(arguments, _NEED_DATA)
        result = wp_compress.compress(model, arguments.data, **options, **given)
    elif not keepers_of(model):
        raise WeightPoolError(
            f"{arguments.model} is a float model, and pooling it needs samples; run: "
            f"wp-convert {shlex.quote(str(arguments.model))} --data DATA"
        )
    conversion = result.conversion if result else wp_convert.convert(model, **options)

    files = {output: conversion.model}
    if result and result.changed:
        write_files({tuned_path: result.keras_file()})  # first: it may hold hours of training
    if arguments.twin:
        files[arguments.twin] = conversion.twin
    if arguments.report:
        page = wp_convert.html_report(conversion.report, arguments.model.name)
        files[arguments.report] = page.encode(errors="replace")
    written = [*files, *([tuned_path] if result and result.changed else [])]
    if arguments.project:
        expected = wp_runtime.self_test_output(conversion.model)
        files |= project_files(conversion.model, arguments.project, options["board"], expected)
        written.append(arguments.project)
    write_files(files)

    if arguments.json:
        print(json.dumps({"output": str(output), **(result or conversion.report).as_dict()}))
        return
    print(f"{conversion.report}\nWrote {', '.join(map(str, written))}.")
    if arguments.project:
        print(_how_to_flash(arguments.project))
    if result:
        print(result.summary)


def _write_project_alone(arguments: argparse.Namespace) -> None:
    """For a model that is converted already."""
    for name, default in vars(parser().parse_args(["MODEL"])).items():
        if name not in ("model", "project", "board", "ram") and getattr(arguments, name) != default:
            raise WeightPoolError(
                f"{arguments.model} is converted already; leave out {flag(name)}, "
                "or give the Keras model."
            )
    import wp_convert
    from wp_runtime.running import read_checked, self_test_output

    model, _ = read_checked(arguments.model)
    expected = self_test_output(model)
    board = arguments.board or BOARDS[0]
    wp_convert.write_project(model, arguments.project, board, expected, arguments.ram)
    print(f"Wrote {arguments.project}.\n{_how_to_flash(arguments.project)}")


def _how_to_flash(project: Path) -> str:
    return (
        f"To flash it: cd {shlex.quote(str(project))} && pio run -t upload\n"
        "To see its self-test: run pio device monitor, and press Enter."
    )


def _given(arguments: argparse.Namespace, names: Sequence[str]) -> dict[str, Any]:
    return {name: value for name in names if (value := getattr(arguments, name)) is not None}


def _check(arguments: argparse.Namespace, output: Path, tuned_path: Path) -> None:
    """All that can be refused before TensorFlow has loaded."""
    for needed, names in (
        ("data", _NEED_DATA),
        ("search_bits", ("search_epochs",)),
    ):
        for name in _given(arguments, names) if not getattr(arguments, needed) else ():
            raise WeightPoolError(f"{flag(name)} needs {flag(needed)}; give that too.")
    if not (arguments.accuracy_budget or 0) >= 0:
        raise WeightPoolError("--accuracy-budget is negative; give 0 or more points.")
    if not arguments.model.exists():
        raise WeightPoolError(f"{arguments.model} does not exist; check the path.")
    outputs = [output, arguments.twin, arguments.report, arguments.data and tuned_path]
    outputs = [path for path in outputs if path]
    if arguments.checkpoint:
        require_writable(arguments.checkpoint / "weights")
    for path in outputs:
        require_writable(path)
    if arguments.output or arguments.model.suffix != ".tflite":  # load_model explains that mistake
        require_distinct(outputs, [path for path in (arguments.model, arguments.data) if path])
