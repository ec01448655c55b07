"""wp-convert"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from wp_cli.command import (
    BOARDS,
    Parser,
    add_data_options,
    board,
    hertz,
    names,
    positive,
    size,
    whole,
)


def parser() -> Parser:
    parser = Parser("wp-convert", description="Convert a model to a .tflite with WP_CONV ops.")
    add = parser.add_argument
    told = "an .h5, .keras, .onnx or .tflite file, or a SavedModel folder"
    add("model", metavar="MODEL", type=Path, help=told)
    add("-o", "--output", metavar="OUT.tflite", type=Path, help="default: beside MODEL")
    told = f"tune for it, and report flash, RAM and time: {', '.join(BOARDS)}, or your own .toml"
    add("--board", metavar="BOARD_OR_CORE", type=board, help=told)
    add("--clock", metavar="RATE", type=hertz, help="such as 133MHz; default: the board's")
    add("--ram", metavar="BYTES", type=size, help="the most RAM, such as 32K; default: the board's")
    add("--flash", metavar="BYTES", type=size, help="the most flash, likewise")
    add("--project", metavar="DIR", type=Path, help="write a PlatformIO project")
    add("--library", metavar="DIR", type=Path, help="write a library with a C header; or a .zip")
    add("--name", help="of the library, its header and its functions; default: DIR's")
    add("--class-names", metavar="A,B,...", type=names, help="default: the data's")
    told = "of an anomaly score; default: what 1%% of the normal samples are above"
    add("--threshold", metavar="SCORE", type=float, help=told)
    add("--hop", metavar="N", type=positive, help="stream: answer after every N frames")
    add("--frame-rate", metavar="HZ", type=float, help="of a stream, for the report; default: 100")
    told = "convert a pooled model even if fit found that int8 loses much"
    add("--force", action="store_true", default=None, help=told)
    add("--twin", metavar="TWIN.tflite", type=Path, help="write the network in builtin ops too")
    add("--report", metavar="FILE.html", type=Path, help="write the report as a web page")
    add("--json", action="store_true", help="print one JSON object and nothing else")
    add("--activation-bits", metavar="N", type=int, choices=range(1, 9), help="default: as trained")
    add("--kernel", choices=("auto", "bitserial", "cached", "precompute", "tiled"))
    add("--optimize", choices=("speed", "size"), help="default: speed")
    add("--lut", choices=("auto", "inline", "shared"))

    add = parser.add_argument_group("pooling a float model").add_argument
    add_data_options(add, required=False)
    add("--accuracy-budget", metavar="POINTS", type=float, help="the most to lose; default: 1")
    told = "exit with 3 unless it is shown to keep the budget"
    add("--strict", action="store_true", default=None, help=told)
    add("--epochs", metavar="N", type=whole, help="0 trains nothing; default: 10, or 0 if pooled")
    add("--terms", metavar="N", type=int, choices=range(6), help="0 is int8; default: by budget")
    add("--checkpoint", metavar="DIR", type=Path, help="save each epoch here, and resume from it")
    add("--pool-size", metavar="N", type=positive, help="16 to 256; default: 64")
    add("--group-size", type=int, choices=(4, 8, 16), help="default: 8")
    add("--lut-bits", type=int, choices=(4, 8, 16), help="default: 8")
    add("--no-sparse", dest="sparse", action="store_false", default=None, help="a k-means pool")
    add("--pool-dense", action="store_true", default=None, help="always pool dense layers")
    add("--pool-first", action="store_true", default=None, help="always pool those of few channels")
    add("--keep-int8", metavar="LAYER", action="append", help="leave it unpooled; may be repeated")
    told = "an input that is fed back from an output, for the library to keep; or none"
    add("--state", metavar="IN=OUT,...", type=names, action="extend", help=told)

    add = parser.add_argument_group("finding the fewest activation bits, with --data").add_argument
    add("--search-bits", choices=("network", "layer"), help="one width, or one for each layer")
    add("--search-epochs", metavar="N", type=positive, help="fine-tune at the widths found")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    command = parser()

    def work(arguments: argparse.Namespace) -> int:
        from wp_cli import converting  # which --help need not wait for

        return converting.run(arguments, command.warnings)

    return command.run(work, argv)
