"""The checksum of a .tflite, which lies in a gap that readers of flatbuffers skip.

It is found without parsing anything, so no damage elsewhere can hide it. A tool that writes the
flatbuffer anew leaves the gap out, and so leaves no stale checksum behind.
"""

import struct
import zlib

from wp_common import WeightPoolError

_MARK = b"wp-crc32"
_START = 8  # after the root table's offset and the file identifier
_FIELDS = struct.Struct("<8sII")  # the mark, the file's length and the CRC; 16 keeps the alignment
_END = _START + _FIELDS.size


def with_checksum(flatbuffer: bytes) -> bytes:
    """All offsets but the root's are relative, so nothing else changes."""
    root, identifier = struct.unpack_from("<I4s", flatbuffer)
    head, rest = struct.pack("<I4s", root + _FIELDS.size, identifier), flatbuffer[_START:]
    return head + _FIELDS.pack(_MARK, _END + len(rest), zlib.crc32(rest, zlib.crc32(head))) + rest


def has_checksum(content: bytes) -> bool:
    return len(content) >= _END and content[_START : _START + len(_MARK)] == _MARK


def is_intact(content: bytes) -> bool:
    """It has a checksum, which is right. Padding may follow the end, as in a dump of flash."""
    if not has_checksum(content):
        return False
    _, length, crc = _FIELDS.unpack_from(content, _START)
    view = memoryview(content)
    found = zlib.crc32(view[_END:length], zlib.crc32(view[:_START]))
    return length <= len(content) and found == crc


def require_intact(content: bytes) -> None:
    """A file with no checksum passes."""
    if has_checksum(content) and not is_intact(content):
        raise WeightPoolError(
            "The .tflite file is cut off or damaged (its checksum is wrong); copy or convert it "
            f"again. If you edited it on purpose, overwrite the text {_MARK.decode()} at byte "
            f"{_START} with zeros."
        )
