"""Reading and writing whole files, so that a failure never leaves half of one."""

import itertools
import os
import re
import shutil
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path

from wp_common.errors import WeightPoolError, warn

PathLike = str | os.PathLike[str]


def require_file(path: PathLike, limit: int) -> Path:
    """Check that `path` is a file with something in it, of at most `limit` bytes."""
    path = Path(path)
    if path.is_dir():
        raise WeightPoolError(f"{path} is a folder; give a file.")
    if not path.is_file():
        raise WeightPoolError(f"{path} does not exist; check the path.")
    size = path.stat().st_size
    if size == 0:
        raise WeightPoolError(f"{path} is empty; save it again.")
    if size > limit:
        raise WeightPoolError(
            f"{path} has {size:,} bytes, past the limit of {limit:,}; give a smaller file."
        )
    return path


def require_writable(path: PathLike) -> None:
    """Fail now, rather than after the long work whose result goes to `path`."""
    path = Path(path)
    if path.is_dir():
        raise WeightPoolError(f"{path} is a folder; name a file to write.")
    if path.exists() and not path.is_file():  # writing would replace it
        raise WeightPoolError(f"{path} is a device or a pipe; name a file to write.")
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK):
        raise WeightPoolError(f"Cannot write {path}: {folder} is no writable folder; name another.")


def write_files(files: Mapping[Path, bytes | None], kept: Collection[Path] = ()) -> None:
    """Write every file beside its target first, and only then move them all into place.

    A file whose content is None is removed. What is at a path in `kept` gets a backup. A link
    stays a link, and a file keeps its mode.
    """
    staged: dict[Path, Path] = {}
    try:
        for path, content in files.items():
            target = path.resolve()
            for other in target.parent.glob(".*.tmp"):
                if re.fullmatch(rf"\.{re.escape(target.name)}\.\d+\.tmp", other.name):
                    other.unlink(missing_ok=True)  # a run that was killed left it
            if content is None or _holds(target, content):
                continue
            require_writable(path)
            target.parent.mkdir(parents=True, exist_ok=True)
            staged[path] = target.with_name(f".{target.name}.{os.getpid()}.tmp")
            staged[path].write_bytes(content)
            if target.exists():
                shutil.copymode(target, staged[path])
        for number, path in enumerate(list(staged)):
            if not path.exists():
                staged[path].replace(path.resolve())
                del staged[path]
            elif path in kept:
                _set_aside(path.resolve() if path.is_symlink() else path, files)
            elif number:  # so that a kill leaves no old file beside a new one
                path.resolve().unlink(missing_ok=True)
        for path in files:
            if files[path] is None and path.is_file():
                path.unlink()
        for path, temporary in staged.items():
            temporary.replace(path.resolve())
    except OSError as error:
        raise WeightPoolError(
            f"Cannot write {path}: {error.strerror}; free some space or name another place."
        ) from error
    finally:
        for temporary in staged.values():
            temporary.unlink(missing_ok=True)


def _holds(path: Path, content: bytes) -> bool:
    return path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content


def _set_aside(path: Path, reserved: Collection[Path]) -> None:
    """The suffix stays last, since Keras and browsers go by it."""
    taken = {each.resolve() for each in reserved}
    marks = itertools.chain([""], (f"-{number}" for number in itertools.count(2)))
    names = (path.with_name(f"{path.stem}.backup{mark}{path.suffix}") for mark in marks)
    backup = next(name for name in names if not (os.path.lexists(name) or name.resolve() in taken))
    path.rename(backup)
    warn(f"{path} was in the way, and may be your only copy; it is now {backup}.")


def require_distinct(outputs: Sequence[Path], inputs: Sequence[Path]) -> None:
    taken = {path.resolve() for path in inputs}
    for path in outputs:
        if path.resolve() in taken:
            raise WeightPoolError(
                f"{path} is named twice and would be overwritten; name another file."
            )
        taken.add(path.resolve())
