"""Writes a command's files. Our earlier ones are replaced, and any others are set aside."""

import contextlib
import hashlib
import io
from collections.abc import Mapping
from pathlib import Path

from wp_common import WeightPoolError
from wp_common.errors import as_corrupt_file
from wp_common.files import write_files

_SEAL = "<!-- weight-pools {} -->\n"
_DIGITS = 16
_SEAL_BYTES = len(_SEAL.format("0" * _DIGITS))
_MAX_BYTES = 2 << 30  # no output is larger


def sealed(content: bytes) -> bytes:
    """With its own digest at its end, by which we know it again unless it has been edited.

    For a web page, an HDF5 file or a zip archive, whose readers all pass over that.
    """
    if content.startswith(b"PK"):  # its last field is the length of its comment, which is empty
        content = content[:-2] + _SEAL_BYTES.to_bytes(2, "little")
    return content + _seal(content)


def write_outputs(
    files: Mapping[Path, bytes], folders: Mapping[Path, bytes | None] | None = None
) -> None:
    """`folders` are the files of a project or a library, whose manifest says what is ours."""
    theirs = [path for path in files if path.is_file() and not _is_ours(path, files[path])]
    write_files({**files, **(folders or {})}, theirs)


def _seal(content: bytes) -> bytes:
    return _SEAL.format(hashlib.sha256(content).hexdigest()[:_DIGITS]).encode()


def _is_ours(path: Path, new: bytes) -> bool:
    if path.stat().st_size > _MAX_BYTES:
        return False
    old = path.read_bytes()
    if old[4:8] == b"TFL3":
        return _is_our_tflite(old)
    if layout := _row_layout(new):  # NumPy's format has no room for a seal
        return _row_layout(old) == layout
    return old[-_SEAL_BYTES:] == _seal(old[:-_SEAL_BYTES])


def _is_our_tflite(content: bytes) -> bool:
    from wp_graph.formats.tflite import read_model, write_model
    from wp_graph.formats.tflite.checksum import has_checksum
    from wp_graph.formats.tflite.reading import Reader

    with contextlib.suppress(WeightPoolError), as_corrupt_file():
        if not (file := Reader(content)).is_described():
            graph = read_model(content)
            # Another converter's file looks like a twin, once it is stripped of its strings.
            is_marked = has_checksum(content) or file.is_pooled()
            return is_marked or write_model(graph, metadata=False) == content
    return False


def _row_layout(content: bytes) -> tuple[object, ...] | None:
    """The type and the length of a row, if it is an .npy of rows such as `wp-run --save` writes."""
    from numpy.lib import format as npy

    with contextlib.suppress(Exception):  # NumPy raises all kinds on a damaged header
        if npy.read_magic(file := io.BytesIO(content)) == (1, 0):
            shape, _, dtype = npy.read_array_header_1_0(file)
            return dtype, *shape[1:]
    return None
