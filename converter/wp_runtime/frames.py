"""Frames on the serial line: a payload and its CRC-32, escaped as in SLIP (RFC 1055)."""

import zlib

END = b"\xc0"


def frame(payload: bytes) -> bytes:
    body = payload + zlib.crc32(payload).to_bytes(4, "little")
    return END + body.replace(b"\xdb", b"\xdb\xdd").replace(END, b"\xdb\xdc") + END


def unframe(body: bytes) -> bytes | None:
    """The payload of what came between two END bytes, or None if that was not a sound frame."""
    body = body.replace(b"\xdb\xdc", END).replace(b"\xdb\xdd", b"\xdb")
    sound = len(body) > 4 and zlib.crc32(body[:-4]).to_bytes(4, "little") == body[-4:]
    return body[:-4] if sound else None
