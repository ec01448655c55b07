"""wp-convert"""

import argparse
import json
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wp_cli.command import (
    BOARDS,
    CHECK_FAILED,
    DATA_HELP,
    Parser,
    add_pixel_range,
    add_task,
    import_tensorflow_quietly,
    positive,
    size,
    whole,
)
from wp_cli.outputs import sealed, write_outputs
from wp_common import WeightPoolError
from wp_common.errors import flag, warn
from wp_common.files import require_distinct, require_file, require_writable
from wp_common.onnx_files import is_onnx
from wp_convert.targets import F207, LIBRARY_DEFAULT

if TYPE_CHECKING:
    from wp_compress import Compressed
    from wp_convert import Report

_NEED_DATA = (
    *("pool_size", "group_size", "lut_bits", "pool_dense", "pool_first", "keep_int8", "sparse"),
    *("terms", "epochs", "checkpoint", "search_bits", "accuracy_budget", "search_epochs"),
    *("pixel_range", "task"),
)
_OF_CODE = ("board", "ram", "flash", "class_names", "hop", "frame_rate")
_OF_CONVERTING = (*_OF_CODE, "activation_bits", "kernel", "optimize", "lut", "raw_scale")


def parser() -> Parser:
    parser = Parser("wp-convert", description="Convert a model to a .tflite with WP_CONV ops.")
    add = parser.add_argument
    add(
        "model",
        metavar="MODEL",
        type=Path,
        help="an .h5, .keras, .onnx or .tflite file, or a SavedModel folder",
    )
    add("-o", "--output", metavar="OUT.tflite", type=Path, help="default: beside MODEL")
    told = f"tune for it, and report flash, RAM and time: {', '.join(BOARDS)}"
    add("--board", metavar="BOARD_OR_CORE", choices=BOARDS, help=told)
    add("--ram", metavar="BYTES", type=size, help="the most RAM, such as 32K; default: the board's")
    add("--flash", metavar="BYTES", type=size, help="the most flash, likewise")
    add("--project", metavar="DIR", type=Path, help="write a PlatformIO project")
    add("--library", metavar="DIR", type=Path, help="write a library with a C header; or a .zip")
    add("--name", help="of the library, its header and its functions; default: DIR's")
    add("--class-names", metavar="A,B,...", type=_names, help="default: the data's")
    add("--hop", metavar="N", type=positive, help="stream: answer after every N frames")
    add("--frame-rate", metavar="HZ", type=float, help="of a stream, for the report; default: 100")
    told = "the model's units for one int16 count, such as 1/8192; one, or one for each channel"
    add("--raw-scale", metavar="A,B,...", type=_fractions, help=told)
    add("--twin", metavar="TWIN.tflite", type=Path, help="write the network in builtin ops too")
    add("--report", metavar="FILE.html", type=Path, help="write the report as a web page")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--activation-bits", metavar="N", type=int, choices=range(1, 9), help="default: as trained")
    add("--kernel", default="auto", choices=("auto", "bitserial", "cached", "precompute", "tiled"))
    add("--optimize", default="speed", choices=("speed", "size"))
    add("--lut", default="auto", choices=("auto", "inline", "shared"))

    add = parser.add_argument_group("pooling a float model").add_argument
    add("--data", type=Path, help=DATA_HELP)
    add_pixel_range(add)
    add_task(add)
    add("--accuracy-budget", metavar="POINTS", type=float, help="the most to lose; default: 1")
    add("--strict", action="store_true", help="exit with 3 unless it is shown to keep the budget")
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


def _names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _fractions(text: str) -> list[float]:
    try:
        pairs = (part.partition("/") for part in text.split(","))
        return [float(above) / float(below if bar else 1) for above, bar, below in pairs]
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers such as 0.061,1/8192") from None


def main(argv: Sequence[str] | None = None) -> int:
    command = parser()
    return command.run(lambda arguments: _convert(arguments, command.warnings), argv)


def _convert(arguments: argparse.Namespace, warnings: Sequence[str]) -> int:
    """`warnings` grows as they are given."""
    if arguments.strict and not arguments.data:
        raise _no_verdict("there is no --data")
    if arguments.name is not None and not arguments.library:
        raise WeightPoolError("--name needs --library; give that too.")
    if not arguments.board and (arguments.project or arguments.library):
        arguments.board = F207.name if arguments.project else LIBRARY_DEFAULT.name
    from wp_graph.formats.onnx import read_either
    from wp_graph.formats.tflite import is_tflite

    is_flat = is_tflite(arguments.model) or arguments.model.suffix == ".tflite"
    if is_flat and (arguments.project or arguments.library) and not arguments.data:
        _write_code_alone(arguments, warnings)
        return 0
    model = arguments.model.resolve() if arguments.model.name in ("", "..") else arguments.model
    stem = model.name if model.is_dir() else model.stem
    output = arguments.output or model.parent / f"{stem}{'.pooled' * is_flat}.tflite"
    tuned_path = output.parent / f"{output.stem.removesuffix('.pooled' * is_flat)}.pooled.keras"
    _check(arguments, output, tuned_path)
    _check_folders(arguments)
    _check_kinds(arguments.model, arguments.data)
    if arguments.strict and _is_pooled_in_keras(model):
        raise _no_verdict(f"{arguments.model} is pooled already")
    if read_either(model) and not arguments.data:  # a damaged one is refused at once
        raise _needs_data(arguments.model, "not pooled")
    import_tensorflow_quietly()
    import wp_compress
    import wp_convert
    import wp_keras
    from wp_keras.ranges import keepers_of

    options = {name: getattr(arguments, name) for name in _OF_CONVERTING}
    result = None
    if arguments.data:
        given = _given(arguments, _NEED_DATA)
        result = wp_compress.compress(arguments.model, arguments.data, **options, **given)
        conversion = result.conversion
    elif keepers_of(loaded := wp_keras.load_model(model)):
        conversion = wp_convert.convert(loaded, **options)
    else:
        raise _needs_data(arguments.model, "a float model")

    saved = [tuned_path] if result and result.changed else []
    if result and saved:  # first: it may hold hours of training
        write_outputs({tuned_path: sealed(result.keras_file())})
    files = {output: conversion.model}
    if arguments.twin:
        files[arguments.twin] = conversion.twin
    code = _code(conversion.model, arguments)
    files |= _page(arguments, conversion.report, result, warnings)
    _write(arguments, files, code)
    _print(arguments, conversion.report, result, output, [*files, *saved])
    is_within = result and result.verdict and result.verdict.name == "within"
    return CHECK_FAILED if arguments.strict and not is_within else 0


def _page(
    arguments: argparse.Namespace,
    report: "Report",
    result: "Compressed | None",
    warnings: Sequence[str],
) -> dict[Path, bytes]:
    from wp_convert import html_report

    if not arguments.report:
        return {}
    page = html_report(report, arguments.model.name, result, warnings)
    return {arguments.report: sealed(page.encode(errors="replace"))}


def _write(
    arguments: argparse.Namespace, files: dict[Path, bytes], code: dict[Path, bytes | None]
) -> None:
    if zipped := code.pop(arguments.library, None):
        files = {**files, arguments.library: sealed(zipped)}
    write_outputs(files, code)


def _print(
    arguments: argparse.Namespace,
    report: "Report",
    result: "Compressed | None",
    output: Path,
    files: Sequence[Path],
) -> None:
    if arguments.json:
        print(json.dumps({"output": str(output), **(result or report).as_dict()}))
        return
    written = [*files, *filter(None, (arguments.project, arguments.library))]
    print(
        report, f"Wrote {', '.join(map(str, written))}.", *_next_steps(arguments, report), sep="\n"
    )
    if result:
        print(result.summary)


def _no_verdict(cause: str) -> WeightPoolError:
    return WeightPoolError(
        f"--strict has no budget to judge, since {cause}; give the float model and --data, or "
        "check a converted model with wp-run --min-accuracy."
    )


def _is_pooled_in_keras(model: Path) -> bool:
    """From the classes that the file names, with no need to load it."""
    from wp_common.model_files import describe
    from wp_graph.formats.tflite import is_tflite

    if model.is_dir() or model.suffix == ".pb" or is_tflite(model) or is_onnx(model):
        return False
    config = json.dumps(describe(model)[2])
    return any(f'"weight_pools>{kind}"' in config for kind in ("WeightPool", "RangeKeeper"))


def _check_kinds(model: Path, data: Path | None) -> None:
    """A file of the wrong kind is refused before TensorFlow takes its seconds to load."""
    from wp_common.data.loading import require_arrays
    from wp_common.model_files import describe, saved_model_folder
    from wp_graph.formats.tflite import is_tflite

    if not (is_tflite(model) or is_onnx(model) or saved_model_folder(model)):
        describe(model)
    if data and not data.is_dir():
        require_arrays(data)


def _needs_data(model: Path, what: str) -> WeightPoolError:
    return WeightPoolError(
        f"{model} is {what}, and pooling it needs samples; run: "
        f"wp-convert {shlex.quote(str(model))} --data DATA"
    )


def _write_code_alone(arguments: argparse.Namespace, warnings: Sequence[str]) -> None:
    """For a .tflite that is taken as it is."""
    from wp_convert.conversion import check_stream
    from wp_convert.report.files import file_report
    from wp_graph.formats.tflite import MAX_FILE_BYTES, is_foreign
    from wp_graph.formats.tflite.litert import unless_litert_runs
    from wp_runtime.running import read_checked

    content = require_file(arguments.model, MAX_FILE_BYTES).read_bytes()
    allowed = {"model", "project", "library", "name", "report", "json", *_OF_CODE}
    if not arguments.library:  # a project holds the file as it is
        allowed -= {"class_names", "hop", "frame_rate"}
    for name, default in vars(parser().parse_args(["MODEL"])).items():
        if name not in allowed and getattr(arguments, name) != default:
            if is_foreign(content):
                raise _needs_data(arguments.model, "not pooled")
            raise WeightPoolError(
                f"{arguments.model} is converted already; leave out {flag(name)}, "
                "or give the Keras model."
            )
    _check_folders(arguments)
    _check_files(arguments, [arguments.report])
    limits = arguments.ram, arguments.flash, arguments.hop, arguments.frame_rate
    check_stream(*limits[2:])
    with unless_litert_runs(content, "give --data, so that it is converted"):
        code = _code(read_checked(content)[0], arguments)
        as_library = not arguments.project or bool(arguments.library and arguments.hop)
        report = file_report(content, arguments.board, as_library, *limits)
    report.class_names = arguments.class_names or report.class_names
    if is_foreign(content):
        warn(
            f"wp-convert did not write {arguments.model}, so nothing in it is pooled or checked; "
            "give --data, or else mind the self-test."
        )
    _write(arguments, page := _page(arguments, report, None, warnings), code)
    _print(arguments, report, None, arguments.model, [*page])


def _check_folders(arguments: argparse.Namespace) -> None:
    from wp_convert.emit.library import require_library
    from wp_convert.emit.project import require_project_folder

    require_distinct([path for path in (arguments.project, arguments.library) if path], [])
    if arguments.project:
        require_project_folder(arguments.project, arguments.board)
    if arguments.library:
        arguments.name = require_library(arguments.library, arguments.name, arguments.board)


def _code(model: bytes, arguments: argparse.Namespace) -> dict[Path, bytes | None]:
    """The files of the project and of the library."""
    import wp_runtime
    from wp_convert.emit.library import library_files
    from wp_convert.emit.project import project_files

    files: dict[Path, bytes | None] = {}
    if not (arguments.project or arguments.library):
        return files
    board, limits = arguments.board, (arguments.ram, arguments.flash)
    tensors = wp_runtime.self_test_tensors(model)
    if arguments.project:
        output = wp_runtime.self_test_output(model)
        files |= project_files(model, arguments.project, board, output, *limits, tensors)
    if arguments.library:
        place = arguments.library, arguments.name
        rest = arguments.class_names, arguments.hop
        files |= library_files(model, *place, board, tensors, *limits, *rest)
        if tensors is None:
            warn("That file needs TFLM, which is not here, so the self-test has no answers.")
    return files


def _next_steps(arguments: argparse.Namespace, report: "Report") -> list[str]:
    lines = []
    if project := arguments.project:
        lines.append(f"To flash it: cd {shlex.quote(str(project))} && pio run -t upload")
        lines.append("To see its self-test: run pio device monitor, and press Enter.")
        lines += ["Its firmware runs whole windows; only --library streams."] * bool(report.stream)
    if arguments.library:
        name = arguments.name
        raw = "_raw" * bool(report.input and report.input.raw_cycles)
        call = f"{name}_push{raw} with a state of {name.upper()}_STATE_BYTES and"
        call = call if report.stream else f"{name}_predict{raw} with"
        lines.append(
            f"To use the library: include {name}.h, and call {call} an arena of "
            f"{name.upper()}_ARENA_BYTES. It is tuned for {arguments.board}."
        )
    return lines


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
    if arguments.checkpoint:
        require_writable(arguments.checkpoint / "weights")
    _check_files(
        arguments, [output, arguments.twin, arguments.report, arguments.data and tuned_path]
    )


def _check_files(arguments: argparse.Namespace, outputs: Sequence[Path | None]) -> None:
    files = [path for path in outputs if path]
    for path in files:
        require_writable(path)
    inputs = [path for path in (arguments.model, arguments.data) if path]
    require_distinct(files, inputs)
    for path in filter(None, (arguments.project, arguments.library)):
        require_distinct([path], [*files, *inputs] if path.suffix.lower() == ".zip" else files)
