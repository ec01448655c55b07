"""The error and the warning that are meant for users' eyes."""

import contextlib
import warnings
from collections.abc import Iterator


class WeightPoolError(ValueError):
    """Bad input or a missing tool. The message is one line: the cause, then the remedy."""


class UnhandledForm(WeightPoolError):
    """Our code tripped over a model. That says nothing of whether its file is whole."""


class WeightPoolWarning(UserWarning):
    """The work goes on, but the user should know."""


def warn(message: str) -> None:
    warnings.warn(message, WeightPoolWarning, stacklevel=3)


def first_line(error: BaseException) -> str:
    """The gist of another library's error, short enough to quote in ours."""
    lines = str(error).strip().splitlines()
    return lines[0][:200].rstrip(".") if lines else type(error).__name__


def flag(argument: str) -> str:
    """The option of wp-convert that stands for a Python argument."""
    return "--no-sparse" if argument == "sparse" else f"--{argument.replace('_', '-')}"


@contextlib.contextmanager
def as_corrupt_file(place: str = "", remedy: str = "convert it again") -> Iterator[None]:
    """Only for code that reads a .tflite's bytes: whatever it trips over is the file's fault."""
    try:
        yield
    except (WeightPoolError, OSError):
        raise
    except Exception as error:  # flatbuffers, struct, json and NumPy raise all kinds
        fault = f"{place}{first_line(error)}"
        raise WeightPoolError(
            f"The .tflite file is cut off or damaged ({fault}); {remedy}."
        ) from error


@contextlib.contextmanager
def as_unhandled(
    subject: str = "The .tflite file",
    remedy: str = "convert it again, with --data if another tool wrote it",
) -> Iterator[None]:
    """For code that works on a model once it is read, where a fault may well be ours."""
    try:
        yield
    except (WeightPoolError, OSError):
        raise
    except Exception as error:
        fault = f"{type(error).__name__}: {first_line(error)}"
        raise UnhandledForm(
            f"{subject} has a form that weight-pools does not handle ({fault}); {remedy}."
        ) from error
