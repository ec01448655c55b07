"""Progress: a logged line for each stage, and bars where standard error is a terminal."""

import contextlib
import logging
import sys
from collections.abc import Iterable, Iterator
from typing import Any

from tqdm import tqdm

_LOG = logging.getLogger("weight_pools")


def progress(label: str, items: Iterable[Any] | None = None, total: int | None = None) -> tqdm:
    return tqdm(items, desc=label, total=total, leave=False, disable=None, delay=0.5)


def log_stage(message: str) -> None:
    """For long work, once its input has been accepted: a refusal should be the only line."""
    _LOG.info("%s", message)


def say(message: str) -> None:
    """One line on standard error, above any bar."""
    tqdm.write("".join(c if c.isprintable() else " " for c in message), file=sys.stderr)


@contextlib.contextmanager
def stages_shown(command: str) -> Iterator[None]:
    class StageHandler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            with contextlib.suppress(OSError):  # a log that was closed must not end the work
                say(f"{command}: {record.getMessage()}")

    handler, level, propagates = StageHandler(), _LOG.level, _LOG.propagate
    _LOG.addHandler(handler)
    _LOG.setLevel(logging.INFO)
    _LOG.propagate = False  # TensorFlow may give the root a handler, which would repeat each line
    try:
        yield
    finally:
        _LOG.removeHandler(handler)
        _LOG.setLevel(level)
        _LOG.propagate = propagates
