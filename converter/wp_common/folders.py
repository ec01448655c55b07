"""Updates a folder as a whole: whenever the process dies, it has the old files or the new ones."""

import contextlib
import ctypes
import os
import shutil
import sys
from collections.abc import Mapping
from pathlib import Path

from wp_common.files import write_files

Changes = Mapping[str, bytes | None]  # by their paths in a folder; None removes a file
_EXCHANGE = 2  # RENAME_EXCHANGE on Linux, and RENAME_SWAP on macOS


def write_folder(folder: Path, changes: Changes) -> None:
    try:
        _write_behind_stand_in(folder.resolve(), changes)
    except OSError:  # as on Windows, on FAT, or at a mount point
        _apply(changes, folder)


def _apply(changes: Changes, folder: Path) -> None:
    write_files({folder / name: content for name, content in changes.items()})


def _write_behind_stand_in(folder: Path, changes: Changes) -> None:
    """An updated copy, made of hard links, takes the folder's place while that is updated.

    The folder itself then comes back, since a shell or an editor may have it open.
    """
    if sys.platform == "win32":
        raise OSError
    import fcntl

    spare = folder.parent / f".{folder.name}.wp-tmp"
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as cleanup:
        lock = os.open(folder.parent, os.O_RDONLY)
        cleanup.callback(os.close, lock)
        fcntl.flock(lock, fcntl.LOCK_EX)  # or a second run would take our copy for a killed run's
        cleanup.callback(shutil.rmtree, spare, ignore_errors=True)
        shutil.rmtree(spare, ignore_errors=True)
        shutil.copytree(folder, spare, symlinks=True, copy_function=os.link)
        for _ in ("the copy", "the folder itself"):
            _apply(changes, spare)
            _exchange(spare, folder)


def _exchange(first: Path, second: Path) -> None:
    """In one step. Both paths are absolute, so the call reads neither of its two descriptors."""
    name = "renameatx_np" if sys.platform == "darwin" else "renameat2"
    call = getattr(ctypes.CDLL(None), name, None)
    if not call or call(0, bytes(first), 0, bytes(second), _EXCHANGE):
        raise OSError
