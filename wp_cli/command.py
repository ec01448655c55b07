"""What the commands share: one line for an error or a warning, and a quiet TensorFlow."""

import argparse
import contextlib
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NoReturn

from wp_common import WeightPoolError, WeightPoolWarning
from wp_targets import TARGETS

BOARDS = tuple(TARGETS)


class Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message}; see {self.prog} --help.\n")

    def run(self, work: Callable[[argparse.Namespace], None], argv: Sequence[str] | None) -> int:
        """Parse `argv`, call `work`, and return the exit status."""
        arguments = self.parse_args(argv)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                warnings.simplefilter("default", WeightPoolWarning)
                warnings.showwarning = self._show_warning
                work(arguments)
                sys.stdout.flush()
        except WeightPoolError as error:
            return self._fail(str(error))
        except KeyboardInterrupt:
            return self._fail("Interrupted; no file was left half written.", 130)
        except BrokenPipeError:  # as after `| head`
            os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
            return 1
        except OSError as error:
            place = error.filename or "A file"
            return self._fail(
                f"{place}: {error.strerror or error}; check its path and permissions."
            )
        except MemoryError:
            return self._fail("Out of memory; give less data or a smaller model.")
        return 0

    def _show_warning(
        self, message: Warning | str, category: type[Warning], *_: Any, **__: Any
    ) -> None:
        if issubclass(category, WeightPoolWarning):
            self._say("warning", str(message))

    def _fail(self, message: str, status: int = 1) -> int:
        self._say("error", message)
        return status

    def _say(self, kind: str, message: str) -> None:
        line = "".join(c if c.isprintable() else " " for c in message)
        print(f"{self.prog}: {kind}: {line}", file=sys.stderr)


def add_pixel_range(add: Callable[..., Any]) -> None:
    told = "what pixels of 0 and 255 were in training"
    add("--pixel-range", metavar=("LOW", "HIGH"), nargs=2, type=float, help=told)


def positive(text: str) -> int:
    if not text.isdecimal() or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 1 or more")
    return int(text)


def whole(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of 0 or more")
    return int(text)


def import_tensorflow_quietly() -> None:
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault(
        "TF_ENABLE_ONEDNN_OPTS", "1"
    )  # much faster, but off by default on some CPUs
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
