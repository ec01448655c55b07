"""What a run may replace: only a command's own output that is unedited and took no training."""

import hashlib
from collections.abc import Mapping
from pathlib import Path

from wp_common.files import write_files
from wp_common.folders import Changes, write_folder

Outputs = Mapping[Path, bytes | Changes]  # files, and folders
_SEAL = "<!-- weight-pools may replace {} -->\n"
_DIGITS = 16
_SEAL_BYTES = len(_SEAL.format("0" * _DIGITS))
_MAX_BYTES = 2 << 30  # no output is larger


def sealed(content: bytes) -> bytes:
    """With its own digest at its end, which lets a later run replace it unless it is edited.

    For a web page, a NumPy array or a zip archive, whose readers all pass over that.
    """
    if content.startswith(b"PK"):  # its last field is the length of its comment, which is empty
        content = content[:-2] + _SEAL_BYTES.to_bytes(2, "little")
    return content + _seal(content)


def write_outputs(outputs: Outputs, replaces_own: bool = True) -> None:
    """Any file in the way gets a backup, unless it is our own. A folder's manifest tells that."""
    files = {}
    for path, content in outputs.items():
        if isinstance(content, bytes):
            files[path] = content
        else:
            write_folder(path, content)
    write_files(files, kept=[path for path in files if not (replaces_own and _is_own(path))])


def _seal(content: bytes) -> bytes:
    return _SEAL.format(hashlib.sha256(content).hexdigest()[:_DIGITS]).encode()


def _is_own(path: Path) -> bool:
    from wp_graph.formats.tflite.checksum import is_intact  # here, so --help needs no NumPy

    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        return False
    old = path.read_bytes()
    return is_intact(old) or old[-_SEAL_BYTES:] == _seal(old[:-_SEAL_BYTES])
