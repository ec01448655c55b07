"""Finds the shared libraries that installing the package built."""

import sys
from pathlib import Path

from wp_common import WeightPoolError


def library_path(name: str) -> Path:
    """The messages are for the meter, since the host can do without its plugin."""
    for folder in sys.modules["wp_runtime"].__path__:  # an editable install has two
        if (path := Path(folder) / f"{name}.so").is_file():
            return path
    if sys.platform == "win32":  # where CMakeLists.txt builds nothing
        raise WeightPoolError(
            "Emulating a board does not work on Windows; run the model on the host or on a real "
            "board (--port), or install weight-pools under WSL."
        )
    raise WeightPoolError(
        f"Emulating a board needs the library {name}, and there was no C++ compiler to build it "
        "when weight-pools was installed; install g++ or clang, then install weight-pools again."
    )
