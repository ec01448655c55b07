"""Child processes for interpreters that trust their model, and may crash or hang on a bad one.

A child runs a script of its own. A pool of `multiprocessing` would run the user's script again.
"""

import atexit
import contextlib
import os
import pickle
import queue
import subprocess
import sys
import tempfile
import threading
from collections import defaultdict
from collections.abc import Callable, Iterable
from pathlib import Path

import numpy as np

_MAX_BYTES, _MAX_ANSWER_BYTES = 2 << 30, 1 << 30
Rows = Iterable[list[np.ndarray]]  # for each sample, its tensors
_idle: "dict[Path, queue.LifoQueue[_Child]]" = defaultdict(queue.LifoQueue)


class WorkerFailed(Exception):
    """Its message is the child's exception, or else the first that it said before it died."""


def run_in_child(script: Path, job: tuple, seconds: float | None = None) -> list[np.ndarray]:
    """An array for each tensor that `script`, which calls `serve`, gives for these arguments."""
    try:
        child = _idle[script].get_nowait()
    except queue.Empty:
        child = _Child(script)
    try:
        answer = child.ask(job, seconds)
    except BaseException:  # an interrupt too, after which its answer would go to the next job
        child.stop()
        raise
    _idle[script].put(child)
    if isinstance(answer, str):
        raise WorkerFailed(answer)
    return answer


class _Child(subprocess.Popen):
    def __init__(self, script: Path) -> None:
        self._log = tempfile.TemporaryFile("a+b")  # noqa: SIM115 (lives as long as the process)
        command = [sys.executable, "-P", "-Wignore", str(script)]
        super().__init__(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, stderr=self._log)
        atexit.register(self.stop)

    def ask(self, job: tuple, seconds: float | None) -> list[np.ndarray] | str:
        assert self.stdin and self.stdout
        self._log.truncate(0)
        timer = threading.Timer(seconds or threading.TIMEOUT_MAX, self.kill)
        timer.start()
        try:
            pickle.dump(job, self.stdin)
            self.stdin.flush()
            return pickle.load(self.stdout)
        except (EOFError, OSError, pickle.UnpicklingError):  # on Windows, a broken pipe is EINVAL
            if timer.finished.wait(0.1):
                raise WorkerFailed(f"it took more than {seconds:g} seconds") from None
            self._log.seek(0)
            said = self._log.read(4096).decode(errors="replace").strip()
            raise WorkerFailed(said.partition("\n")[0].strip() or "it aborted") from None
        finally:
            timer.cancel()

    def stop(self) -> None:
        self.kill()
        with contextlib.suppress(OSError, ValueError):
            self.communicate()
        self._log.close()
        atexit.unregister(self.stop)


def serve(run: Callable[..., Rows], limits_memory: bool = True) -> None:
    """The child's side: answers each job on its standard input, until that closes."""
    replies = os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # a runtime may print as it loads a model
    if limits_memory and sys.platform == "linux":
        import resource

        with contextlib.suppress(ValueError):  # a lower limit holds already
            resource.setrlimit(resource.RLIMIT_DATA, (_MAX_BYTES, _MAX_BYTES))
    while sys.stdin.buffer.peek(1):  # type: ignore[union-attr]
        job = pickle.load(sys.stdin.buffer)
        try:
            pickle.dump(_stacked(run(*job)), replies)
        except Exception as error:  # ONNX Runtime's have no other base
            pickle.dump(" ".join(str(error).split()) or "it ran out of memory", replies)
        replies.flush()


def in_turn(call: Callable[[list], list], x: list[np.ndarray], state: list) -> Rows:
    """Calls a model on each sample. Its last outputs go back into its last inputs, from zeros.

    `state` has those two tensors of the graph for each.
    """
    kept = [np.zeros(tensor.shape, np.float32) for tensor, _ in state]
    for sample in zip(*x, strict=True):
        pairs = zip(state, kept, strict=True)
        made = call([*sample, *(t.codes(real).reshape(t.shape) for (t, _), real in pairs)])
        count = len(made) - len(state)
        kept = [t.real(codes) for (_, t), codes in zip(state, made[count:], strict=True)]
        yield made[:count]


def _stacked(answers: Rows) -> list[np.ndarray]:
    rows = []
    for row in answers:
        rows.append(row)
        if len(rows) * sum(each.nbytes for each in row) > _MAX_ANSWER_BYTES:
            raise MemoryError
    return [np.stack(column) for column in zip(*rows, strict=True)]
