"""Writes a folder again, and loses nothing that its user has changed or added."""

import hashlib
import json
from collections.abc import Callable, Collection, Mapping
from pathlib import Path

from wp_common import WeightPoolError
from wp_common.errors import warn
from wp_common.files import require_writable
from wp_common.folders import Changes

MANIFEST = ".wp-convert.json"  # what was written, by its digest


def require_ours(folder: Path, kind: str, marks: Collection[str], others: Collection[str]) -> None:
    """`marks` are files that a folder of this kind has, and `others` those of another kind."""
    require_writable(folder / MANIFEST)
    if not (folder / MANIFEST).exists() and any((folder / name).exists() for name in marks):
        raise WeightPoolError(
            f"{folder} holds a {kind} that wp-convert did not write; name another."
        )
    if not _written(folder).keys().isdisjoint(others):
        raise WeightPoolError(f"wp-convert wrote another kind of folder to {folder}; name another.")


def changes(
    folder: Path,
    fresh: Mapping[str, bytes],
    is_generated: Callable[[str], bool],
    on_kept: Callable[[str, bytes], None],
) -> Changes:
    """An edited file is kept, unless it is generated: then it is set aside under another name."""
    written = _written(folder)
    files: dict[str, bytes | None] = {MANIFEST: None}  # written first, and so never removed
    for name in [*fresh, *(name for name in written if name not in fresh)]:
        path, content = folder / name, fresh.get(name)
        if content is None and not path.resolve().is_relative_to(folder.resolve()):
            continue
        old = path.read_bytes() if path.is_file() else None
        if old is not None and old != content and _digest(old) != written.get(name):
            if content is not None and not is_generated(name):
                on_kept(name, old)
                continue
            if not is_generated(name) and path.suffix not in (".cc", ".S"):  # it is never built
                continue
            backup = f"{name}.{_digest(old)[:8]}.edited"
            files[backup] = old
            warn(f"{path} had been edited; your version is now {Path(backup).name}.")
        files[name] = content
        if content is None:
            del written[name]
        else:
            written[name] = _digest(content)
    files[MANIFEST] = json.dumps(written, indent=1, sort_keys=True).encode()
    return files


def warn_of_kept(path: Path) -> None:
    warn(f"Kept your edited {path}; delete it to get this release's version.")


def _written(folder: Path) -> dict[str, str]:
    try:
        stored = dict(json.loads((folder / MANIFEST).read_text()))
    except (OSError, ValueError, TypeError):
        return {}
    return {
        name: digest
        for name, digest in stored.items()
        if isinstance(name, str) and name.isprintable()
    }


def _digest(content: bytes) -> str:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()  # git may change line ends
