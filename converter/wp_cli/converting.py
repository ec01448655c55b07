"""What wp-convert calls, in order, and what it prints."""

import argparse
import dataclasses
import json
import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from wp_cli.command import (
    CHECK_FAILED,
    import_tensorflow_quietly,
)
from wp_common import WeightPoolError
from wp_common.errors import flag, warn
from wp_common.files import require_distinct, require_file, require_writable
from wp_common.onnx_files import is_onnx
from wp_common.progress import say
from wp_common.verdict import OVER
from wp_convert import Report, html_report
from wp_convert.code import Code, Destination, generate
from wp_convert.conversion import convert_with
from wp_convert.emit.self_test import checked_tensors
from wp_convert.options import CompressOptions, Options
from wp_convert.outputs import sealed, write_outputs
from wp_convert.report.page import without_folders
from wp_convert.targets import F207, LIBRARY_DEFAULT
from wp_graph.formats.tflite import MAX_FILE_BYTES, is_foreign, is_tflite, read_model

if TYPE_CHECKING:
    from wp_compress import Compressed

# What a .tflite that is taken as it is leaves open. A project holds the file itself.
_OF_WRITING = {"model", "project", "library", "name", "report", "json"}
_OF_CODE = _OF_WRITING | {"board", "clock", "ram", "flash", "optimize"}
_OF_LIBRARY = {"class_names", "threshold", "hop", "frame_rate", "pixel_range", "fit", "resizing"}
_OF_POOLED = {"project", "library", "name", "twin", *(f.name for f in dataclasses.fields(Options))}


def run(arguments: argparse.Namespace, warnings: Sequence[str]) -> int:
    """`warnings` grows as they are given."""
    if arguments.strict and not arguments.data:
        raise _no_verdict("there is no --data")
    if arguments.name is not None and not arguments.library:
        raise WeightPoolError("--name needs --library; give that too.")
    is_flat = is_tflite(arguments.model) or arguments.model.suffix == ".tflite"
    has_use = arguments.project or arguments.library or arguments.board
    if is_flat and has_use and not arguments.data:
        _generate_from_file(arguments, warnings)
        return 0
    options = _options(arguments)
    output, keras_path = _output_paths(arguments, is_flat)
    _check_arguments(arguments, options)
    to = _destination(arguments, options, [output, arguments.twin, arguments.data and keras_path])
    _check_inputs(arguments)

    import_tensorflow_quietly()
    result, saved = None, []
    if arguments.data:
        from wp_compress.compression import compress_with

        result = compress_with(arguments.model, arguments.data, options)
        is_over = _is_over(arguments, result)
        if result.changed:  # first, since it may hold hours of training
            content = result.keras_file()
            if options.epochs == 0 and not options.search_epochs:
                content = sealed(content)
            write_outputs({keras_path: content}, replaces_own=not is_over)
            saved = [keras_path]
        if is_over:
            _tell_of_over(arguments, result, output, keras_path, warnings)
            return CHECK_FAILED
    if result:
        conversion = result.conversion
    else:
        conversion = convert_with(_pooled(arguments.model), options, bool(arguments.force))
    files = {output: conversion.model}
    if arguments.twin:
        files[arguments.twin] = conversion.twin
    code = Code({}, {"file": conversion.report})
    if to.paths:  # the file remembers the other options
        unstored = Options(options.target, flash=options.flash, frame_rate=options.frame_rate)
        code = _generate(conversion.model, unstored, to, conversion.report)
    files |= _page(arguments, code.report, result, warnings)
    write_outputs({**files, **code.files})
    _print(arguments, to, code, result, output, [*files, *saved])
    is_within = result and result.within_budget
    return CHECK_FAILED if arguments.strict and not is_within else 0


def _is_over(arguments: argparse.Namespace, result: "Compressed") -> bool:
    """Pooling by --terms alone is the user's own choice, and sets no budget. Plain int8 has one."""
    has_budget = not arguments.terms or arguments.strict or arguments.accuracy_budget is not None
    return bool(has_budget and result.verdict and result.verdict.name == OVER)


def _tell_of_over(
    arguments: argparse.Namespace,
    result: "Compressed",
    output: Path,
    keras_path: Path,
    warnings: Sequence[str],
) -> None:
    report = result.conversion.report
    write_outputs(_page(arguments, report, result, warnings), replaces_own=False)
    facts = {"output": None, **result.as_dict()}
    print(json.dumps(facts) if arguments.json else f"{result.summary}\n\n{report}", flush=True)
    words = ["wp-convert", str(keras_path), "-o", str(output)]
    for name, value in _given(arguments).items():
        if name in _OF_POOLED:
            values = value if isinstance(value, list) else [value]
            words.append(f"{flag(name)}={','.join(map(str, values))}")
    say(
        "wp-convert: The loss is over the budget, so no .tflite, library or project was written. "
        f"To convert the best model anyway, run: {shlex.join(words)}"
    )


def _generate_from_file(arguments: argparse.Namespace, warnings: Sequence[str]) -> None:
    from wp_runtime.running import read_checked

    content = require_file(arguments.model, MAX_FILE_BYTES).read_bytes()
    allowed = _OF_CODE | _OF_LIBRARY if not arguments.project or arguments.library else _OF_CODE
    asked = [name for name, value in _given(arguments).items() if value != "auto"]
    if refused := [name for name in asked if name not in allowed]:
        if is_foreign(content):
            raise _needs_data(arguments.model, "not pooled")
        raise WeightPoolError(
            f"{arguments.model} is converted already; leave out {flag(refused[0])}, "
            "or give the Keras model."
        )
    options = _options(arguments)
    to = _destination(arguments, options, [])
    code = _generate(read_checked(content)[0], options, to)
    if is_foreign(content):
        warn(f"wp-convert did not write {arguments.model}, so nothing is pooled; give --data.")
    page = _page(arguments, code.report, None, warnings)
    write_outputs({**page, **code.files})
    _print(arguments, to, code, None, arguments.model, [*page])


def _given(arguments: argparse.Namespace) -> dict[str, Any]:
    return {name: value for name, value in vars(arguments).items() if value is not None}


def _options(arguments: argparse.Namespace) -> CompressOptions:
    names = {field.name for field in dataclasses.fields(CompressOptions)}
    given = {name: value for name, value in _given(arguments).items() if name in names}
    if arguments.project or arguments.library:
        given.setdefault("board", F207.name if arguments.project else LIBRARY_DEFAULT.name)
    return CompressOptions(**given)


def _output_paths(arguments: argparse.Namespace, is_flat: bool) -> tuple[Path, Path]:
    """Of the .tflite, and of the pooled Keras model."""
    model = arguments.model.resolve() if arguments.model.name in ("", "..") else arguments.model
    stem, mark = model.name if model.is_dir() else model.stem, ".pooled" if is_flat else ""
    output = arguments.output or model.parent / f"{stem}{mark}.tflite"
    return output, output.parent / f"{output.stem.removesuffix(mark)}.pooled.keras"


def _check_arguments(arguments: argparse.Namespace, options: CompressOptions) -> None:
    if not arguments.data:
        options.require_no_data_needed()
    if not arguments.model.exists():
        raise WeightPoolError(f"{arguments.model} does not exist; check the path.")
    if arguments.checkpoint:
        require_writable(arguments.checkpoint / "weights")


def _destination(
    arguments: argparse.Namespace, options: Options, outputs: Sequence[Path | None]
) -> Destination:
    """Refuses any place that cannot be written, or that is named twice."""
    files = [path for path in (*outputs, arguments.report) if path]
    inputs = [path for path in (arguments.model, arguments.data) if path]
    for path in files:
        require_writable(path)
    require_distinct(files, inputs)
    to = Destination(arguments.project, arguments.library, arguments.name)
    for path in to.paths:
        require_distinct([path], [*files, *inputs] if path.suffix.lower() == ".zip" else files)
    return to.checked(options.board or "")


def _check_inputs(arguments: argparse.Namespace) -> None:
    """A file of the wrong kind is refused before TensorFlow takes its seconds to load."""
    from wp_common.data.loading import require_arrays
    from wp_common.model_files import describe, saved_model_folder
    from wp_graph.formats.onnx import read_either

    model, config = arguments.model, ""
    if not (is_tflite(model) or is_onnx(model) or saved_model_folder(model)):
        config = json.dumps(describe(model)[2])
    if arguments.data and not arguments.data.is_dir():
        require_arrays(arguments.data)
    is_pooled = any(f'"weight_pools>{kind}"' in config for kind in ("WeightPool", "RangeKeeper"))
    if arguments.strict and is_pooled:
        raise _no_verdict(f"{model} is pooled already")
    if read_either(model) and not arguments.data:  # a damaged one is refused at once
        raise _needs_data(model, "not pooled")


def _pooled(path: Path) -> Any:
    import wp_keras
    from wp_keras.ranges import keepers_of

    if not keepers_of(model := wp_keras.load_model(path)):
        raise _needs_data(path, "a float model")
    return model


def _generate(
    model: bytes, options: Options, to: Destination, converted: Report | None = None
) -> Code:
    import wp_runtime

    tensors = wp_runtime.self_test_tensors(model)  # TFLM's, for another converter's file
    code = generate(model, options, to, tensors, converted)
    if is_foreign(model) and not (options.target and options.target.uses_tflm):
        ours = checked_tensors(read_model(model), None)  # the executor does as the kernels do
        if ours != tensors:
            raise WeightPoolError(
                "The generated code would not give TFLM's bytes for that file; give --data, so "
                "that it is converted."
            )
    return code


def _page(
    arguments: argparse.Namespace,
    report: Report,
    result: "Compressed | None",
    warnings: Sequence[str],
) -> dict[Path, bytes]:
    if not arguments.report:
        return {}
    paths = [value for value in vars(arguments).values() if isinstance(value, Path)]
    shown = [without_folders(warning, paths) for warning in warnings]
    page = html_report(report, arguments.model.name, result, shown)
    return {arguments.report: sealed(page.encode(errors="replace"))}


def _print(
    arguments: argparse.Namespace,
    to: Destination,
    code: Code,
    result: "Compressed | None",
    output: Path,
    files: Sequence[Path],
) -> None:
    if arguments.json:
        facts = (result.as_dict() if result else {}) | code.report.as_dict()
        if len(code.reports) > 1:
            facts["project"] = code.reports["project"].as_dict()
        print(json.dumps({"output": str(output), **facts}))
        return
    if result:
        print(result.summary, end="\n\n")
    for what, report in code.reports.items():
        print(f"The {what}:\n\n{report}" if len(code.reports) > 1 else report, end="\n\n")
    if result and (confusion := result.confusion_table()):
        print(confusion, end="\n\n")
    print(f"Wrote {', '.join(map(str, [*files, *to.paths])) or 'nothing'}.")
    if to.project:
        print(f"To flash it: cd {shlex.quote(str(to.project))} && pio run -t upload")
        print("To see its self-test: run pio device monitor, and press Enter.")
        if arguments.hop or code.report.stream:
            print("Its firmware runs whole windows; only --library streams.")
    if to.library:
        print(_library_hint(str(to.name), code.report))


def _library_hint(name: str, report: Report) -> str:
    raw = "_raw" if report.input and report.input.raw_cycles else ""
    call = f"{name}_predict{raw} with"
    if report.stream:
        call = f"{name}_push{raw} with a state of {name.upper()}_STATE_BYTES and"
    return (
        f"To use the library: include {name}.h, and call {call} an arena of "
        f"{name.upper()}_ARENA_BYTES. It is tuned for {report.board}."
    )


def _no_verdict(cause: str) -> WeightPoolError:
    return WeightPoolError(
        f"--strict has no budget to judge, since {cause}; give the float model and --data, or "
        "check a converted model with wp-run --min-accuracy."
    )


def _needs_data(model: Path, what: str) -> WeightPoolError:
    return WeightPoolError(
        f"{model} is {what}, and pooling it needs samples; run: "
        f"wp-convert {shlex.quote(str(model))} --data DATA"
    )
