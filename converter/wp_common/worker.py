"""A child process for an interpreter that trusts its model, and may crash or hang on a bad one."""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import tempfile
import threading
import warnings
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import numpy as np

_MAX_ANSWER_BYTES = 1 << 30
Rows = Iterable[list[np.ndarray]]  # for each sample, its tensors


class WorkerFailed(Exception):
    """Its message is the first that the process said."""


class Worker:
    """Runs `script`, which answers each pickled job on its standard input with a pickled result.

    An empty result is a failure, after which the process is gone.
    """

    def __init__(self, script: Path, *arguments: Any) -> None:
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115 (lives as long as the process)
        self._process = subprocess.Popen(
            [sys.executable, "-P", script, *arguments],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._log,
        )
        self._is_late = False
        atexit.register(self._stop)

    def run(self, job: object, seconds: float | None = None) -> Any:
        assert self._process.stdin and self._process.stdout
        self._log.truncate(0)
        result, timer = None, threading.Timer(seconds, self._give_up) if seconds else None
        try:
            if timer:
                timer.start()
            with contextlib.suppress(EOFError, BrokenPipeError, pickle.UnpicklingError):
                pickle.dump(job, self._process.stdin)
                self._process.stdin.flush()
                result = pickle.load(self._process.stdout)
        finally:
            if timer:
                timer.cancel()
            if not result:  # failed, crashed or interrupted
                self._stop()
        if self._is_late:
            raise WorkerFailed(f"it took more than {seconds:g} seconds")
        if not result:
            self._log.seek(0)
            said = self._log.read(4096).decode(errors="replace").strip().splitlines()
            raise WorkerFailed(said[0].strip() if said else "it aborted")
        return result

    def _give_up(self) -> None:
        self._is_late = True
        self._process.kill()

    def _stop(self) -> None:
        self._process.kill()
        with contextlib.suppress(OSError, ValueError):
            self._process.communicate()
        atexit.unregister(self._stop)


def serve(start: Callable[[], Callable[..., Rows]], memory_bytes: int) -> None:
    """The child's side, for a runtime that `start` loads. It answers with arrays, or with words."""
    replies = os.fdopen(os.dup(1), "wb")
    for stream in (1, 2):  # a runtime says what matters in its exceptions
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    warnings.simplefilter("ignore")
    run = start()
    if sys.platform == "linux":
        import resource

        hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
        most = memory_bytes if hard == resource.RLIM_INFINITY else min(memory_bytes, hard)
        resource.setrlimit(resource.RLIMIT_DATA, (most, hard))
    while True:
        try:
            job = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        result: list[np.ndarray] | str
        try:
            result = _stacked(run(*job))
        except Exception as error:  # ONNX Runtime's have no other base
            result = " ".join(str(error).split()) or "it ran out of memory"
        pickle.dump(result, replies)
        replies.flush()


def _stacked(answers: Rows) -> list[np.ndarray]:
    rows = []
    for row in answers:
        rows.append(row)
        if len(rows) * sum(each.nbytes for each in row) > _MAX_ANSWER_BYTES:
            raise MemoryError
    return [np.stack(column) for column in zip(*rows, strict=True)]
