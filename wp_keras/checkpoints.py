"""Checkpoints of `fine_tune`, in a folder that may hold the user's own files too."""

import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

import keras

from wp_common import WeightPoolError
from wp_common.files import PathLike

_KERAS_FILES = ("latest.weights.h5", "training_metadata.json")


class Checkpoints(keras.callbacks.BackupAndRestore):
    """Keras's backup, which would delete the whole folder once the run ends."""

    def __init__(self, folder: PathLike) -> None:
        super().__init__(str(folder), double_checkpoint=True, delete_checkpoint=False)

    def on_train_begin(self, logs: Any = None) -> None:
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Skipping (variable|nested)")  # an error follows
                super().on_train_begin(logs)
        except (OSError, ValueError, KeyError) as error:
            raise foreign_checkpoint(self.backup_dir) from error

    def on_train_end(self, logs: Any = None) -> None:
        names = [name + suffix for name in _KERAS_FILES for suffix in ("", ".bkp")]
        remove_files(Path(self.backup_dir), names)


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
