"""wp-pio: `pio` on the system's Arm compiler, for when PlatformIO's registry is out of reach."""

import argparse
import subprocess
import sys
from collections.abc import Sequence

from wp_cli.command import Parser


def main(argv: Sequence[str] | None = None) -> int:
    parser = Parser(
        "wp-pio", description="Run pio on the system's Arm compiler, with no downloads."
    )
    parser.add_argument("command", help="pio's, such as run")
    parser.add_argument("rest", nargs=argparse.REMAINDER, metavar="...", help="its arguments")
    return parser.run(_pio, argv)


def _pio(arguments: argparse.Namespace) -> None:
    from wp_runtime.firmware import PIO, offline_environment

    sys.exit(subprocess.call([*PIO, arguments.command, *arguments.rest], env=offline_environment()))
