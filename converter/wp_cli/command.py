"""What the commands share: errors, warnings, exit statuses, and a quiet TensorFlow."""

import argparse
import contextlib
import io
import itertools
import json
import logging
import os
import re
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from importlib import metadata
from pathlib import Path
from typing import Any, NoReturn

from wp_common import WeightPoolError, WeightPoolWarning
from wp_common.progress import say, stages_shown
from wp_convert.targets import TARGETS, find_target

BOARDS = tuple(TARGETS)
Work = Callable[[argparse.Namespace], int | None]  # may return the exit status
CHECK_FAILED = 3  # the exit status when all ran, and the result is not what the user required
_SIZE = re.compile(r"(\d+(?:\.\d+)?|\.\d+) ?(?:([kmg])i?)?(?:b|bytes?)?", re.IGNORECASE)
_RATE = re.compile(r"(\d+(?:\.\d+)?(?:e\d)?) ?([kmg]?)(?:hz)?", re.IGNORECASE)


class Parser(argparse.ArgumentParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self.add_argument("--version", action="version", version=f"%(prog)s {_version()}")
        self.warnings: list[str] = []  # that the run has printed so far
        self._json: io.StringIO | None = None  # held back, so that an error can join the object

    def error(self, message: str) -> NoReturn:
        self.exit(self._fail(f"{message}; see {self.prog} --help.", 2))

    def run(self, work: Work, argv: Sequence[str] | None) -> int:
        """Parse `argv`, call `work`, and return the exit status."""
        words = sys.argv[1:] if argv is None else argv
        if isinstance(sys.stdout, io.TextIOWrapper):  # a name may lie outside its encoding
            sys.stdout.reconfigure(errors="backslashreplace")
        self._json = io.StringIO() if self._asks_for_json(words) else None
        arguments = self.parse_args(words)
        try:
            with (
                warnings.catch_warnings(),
                stages_shown(self.prog),
                contextlib.redirect_stdout(self._json or sys.stdout),
            ):
                warnings.simplefilter("ignore")
                warnings.simplefilter("default", WeightPoolWarning)
                warnings.showwarning = self._show_warning
                status = work(arguments) or 0
            print(self._json.getvalue() if self._json else "", end="", flush=True)
        except WeightPoolError as error:
            return self._fail(str(error))
        except KeyboardInterrupt:
            return self._fail("Interrupted; no file was left half written.", 130)
        except BrokenPipeError:  # as after `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            return 1
        except OSError as error:
            cause = f"{error.filename or 'A file'}: {error.strerror or error}"
            return self._fail(f"{cause}; check its path and permissions.")
        except MemoryError:
            return self._fail("Out of memory; give less data or a smaller model.")
        return status

    def _asks_for_json(self, words: Sequence[str]) -> bool:
        """Read before parsing, which may fail. argparse takes any abbreviation."""
        options = itertools.takewhile(lambda word: word != "--", words)
        is_given = any(word.startswith("--j") and "--json".startswith(word) for word in options)
        return is_given and self.get_default("json") is not None

    def _show_warning(
        self, message: Warning | str, category: type[Warning], *_: Any, **__: Any
    ) -> None:
        if issubclass(category, WeightPoolWarning):
            self.warnings.append(str(message))
            say(f"{self.prog}: warning: {message}")

    def _fail(self, message: str, status: int = 1) -> int:
        say(f"{self.prog}: error: {message}")
        if self._json:
            facts = {}
            with contextlib.suppress(ValueError):
                facts = json.loads(self._json.getvalue())
            with contextlib.suppress(OSError):  # standard output may be what failed
                print(json.dumps({**facts, "error": message, "exit_status": status}), flush=True)
        return status


def _version() -> str:
    try:
        return metadata.version("weight-pools")
    except metadata.PackageNotFoundError:
        return "(not installed)"


def add_data_options(add: Callable[..., Any], required: bool) -> None:
    told = "an .npz, .npy, .wav or .csv, or a folder of images or recordings"
    add("--data", required=required, type=Path, help=told)
    told = "what pixels of 0 and 255 were in training"
    add("--pixel-range", metavar=("LOW", "HIGH"), nargs=2, type=float, help=told)
    told = "for images of another shape: squash (the default), or crop to the middle"
    add("--fit", metavar="HOW", help=told)
    told = "bilinear, antialiased or nearest, as in training; default: as the model shows"
    add("--resizing", metavar="HOW", help=told)
    told = "the model's channels in CSV files, in order: by name, or by number from 1"
    add("--columns", metavar="A,B,...", type=names, help=told)
    told = "the model's units for one int16 count, such as 1/8192; one, or one for each channel"
    add("--raw-scale", metavar="A,B,...", type=_fractions, help=told)
    told = "classes, numbers or anomaly, for each output; default: as the model and the labels show"
    add("--task", metavar="MEANING,...", help=told)


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",")]


def _fractions(text: str) -> list[float]:
    try:
        pairs = (part.partition("/") for part in text.split(","))
        return [float(above) / float(below if bar else 1) for above, bar, below in pairs]
    except (ValueError, ZeroDivisionError):
        raise argparse.ArgumentTypeError(f"{text!r} is not numbers such as 0.061,1/8192") from None


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def size(text: str) -> int:
    """In bytes. A K is 1,024 however it is spelt, as in data sheets and linker scripts."""
    plain, count = re.sub(r"(?<=\d)[,_](?=\d{3}(?!\d))", "", text.strip()), 0
    if re.fullmatch("0x[0-9a-f]+", plain, re.IGNORECASE):
        count = int(plain, 16)
    elif (match := _SIZE.fullmatch(plain)) and match[2]:
        count = int(Fraction(match[1]) * 1024 ** ("kmg".index(match[2].lower()) + 1))
    elif match and match[1].isdecimal():
        count = int(match[1])
    if count < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a size such as 32768, 32K or 1.5M")
    return count


def board(text: str) -> str:
    """A name is checked here, so that a wrong one is a usage error. A file is read later."""
    try:
        if not text.lower().endswith(".toml"):
            find_target(text)
    except WeightPoolError as error:
        raise argparse.ArgumentTypeError(str(error).rstrip(".")) from None
    return text


def hertz(text: str) -> float:
    if not (match := _RATE.fullmatch(text.strip())):
        raise argparse.ArgumentTypeError(f"{text!r} is not a rate such as 133MHz or 133e6")
    return float(match[1]) * {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}[match[2].lower()]


def whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def import_tensorflow_quietly() -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("TF_ENABLE_ONEDNN_OPTS", "1")  # much faster, but off on some CPUs
    os.environ["KERAS_BACKEND"] = "tensorflow"
    with _standard_error_held_back():  # its first lines come before any setting is read
        import tensorflow as tf

        tf.zeros(1)  # looks for GPUs
    for name in ("tensorflow", "absl"):
        logging.getLogger(name).setLevel(logging.ERROR)


@contextlib.contextmanager
def _standard_error_held_back() -> Iterator[None]:
    kept = os.dup(2)
    with tempfile.TemporaryFile() as sink:
        os.dup2(sink.fileno(), 2)
        try:
            yield
        finally:
            os.dup2(kept, 2)
            os.close(kept)
