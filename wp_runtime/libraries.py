"""Finds the shared libraries that installing the package built."""

from pathlib import Path

import wp_runtime
from wp_common import WeightPoolError


def library_path(name: str) -> Path:
    for folder in wp_runtime.__path__:  # an editable install has two
        if (path := Path(folder) / f"{name}.so").is_file():
            return path
    raise WeightPoolError(
        f"weight-pools was installed without its {name} library; install g++ or clang, then "
        "install weight-pools again."
    )
