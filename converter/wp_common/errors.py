"""The error and the warning that are meant for users' eyes."""

import contextlib
import struct
import warnings
from collections.abc import Iterator


class WeightPoolError(ValueError):
    """Bad input or a missing tool. The message is one line: the cause, then the remedy."""


class DamagedFileError(WeightPoolError):
    """What `as_damage` raises. `fault` is what the code tripped over."""

    fault = ""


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
def as_corrupt_file(
    place: str = "", remedy: str = "convert it again", suffix: str = ".tflite"
) -> Iterator[None]:
    """For code that trusts a file: whatever it trips over is the file's fault."""
    try:
        yield
    except WeightPoolError:
        raise
    except (
        struct.error,
        ArithmeticError,
        AttributeError,
        LookupError,
        RecursionError,
        TypeError,
        ValueError,
    ) as error:
        fault = f"{place}{first_line(error)}"
        damage = DamagedFileError(f"The {suffix} file is cut off or damaged ({fault}); {remedy}.")
        damage.fault = fault
        raise damage from error
