"""Checkpoints of `fine_tune`, in a folder that may hold the user's own files too."""

import hashlib
import warnings
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import keras
import numpy as np

from wp_common import WeightPoolError
from wp_common.files import PathLike, write_files

_KERAS_FILES = ("latest.weights.h5", "training_metadata.json")
_RUN = "wp-epochs.sha256"


class Checkpoints(keras.callbacks.BackupAndRestore):
    """Keras's backup, which would delete the whole folder once the run ends."""

    def __init__(self, folder: PathLike, run: bytes = b"") -> None:
        """`run` is its fingerprint, since Keras would resume any run of the same shapes."""
        super().__init__(str(folder), double_checkpoint=True, delete_checkpoint=False)
        self._run = run

    def on_train_begin(self, logs: Any = None) -> None:
        folder = Path(self.backup_dir)
        has_begun = any((folder / name).exists() for name in _KERAS_FILES)
        if has_begun and (folder / _RUN).exists() and (folder / _RUN).read_bytes() != self._run:
            raise foreign_checkpoint(folder)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Skipping (variable|nested)")  # an error follows
                super().on_train_begin(logs)
        except (OSError, ValueError, KeyError) as error:
            raise foreign_checkpoint(self.backup_dir) from error
        write_files({folder / _RUN: self._run})

    def on_train_end(self, logs: Any = None) -> None:
        names = [name + suffix for name in _KERAS_FILES for suffix in ("", ".bkp")]
        remove_files(Path(self.backup_dir), [*names, _RUN])


def fingerprint(options: Any, arrays: Iterable[np.ndarray]) -> bytes:
    digest = hashlib.sha256(repr(options).encode())
    for array in arrays:
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest().encode()


def foreign_checkpoint(folder: PathLike) -> WeightPoolError:
    return WeightPoolError(
        f"The checkpoint in {folder} is damaged, or is of another model or other options; repeat "
        "the command that made it, or give a new folder."
    )


def remove_files(folder: Path, names: list[str]) -> None:
    """And then the folder, if that leaves it empty."""
    for name in names:
        (folder / name).unlink(missing_ok=True)
    if folder.resolve() != Path.cwd():
        with suppress(OSError):
            folder.rmdir()
