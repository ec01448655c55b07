"""Talks to the firmware's monitor, on a real serial port or an emulated one."""

import contextlib
import re
import struct
import time
import zlib
from collections import Counter
from typing import Any, NamedTuple, Protocol

import numpy as np
import serial

from wp_common import WeightPoolError
from wp_common.errors import first_line
from wp_graph.graph import Graph
from wp_graph.storing import layer_count
from wp_runtime.bare_core import Measurement

_PROTOCOL_VERSION = 1
_CHUNK = 240
END = b"\xc0"
_OK, _SAMPLE_LOST = 0, 2
_SAMPLE_TRIES = 4
_FAULT = re.compile(rb"([^\n]*)\r\n\s*FAULT: ([^\r]*)\r\n")


class Port(Protocol):
    def read(self, size: int = 1) -> bytes: ...
    def write(self, data: bytes) -> Any: ...
    def close(self) -> None: ...


class BoardFacts(NamedTuple):
    protocol: int
    model_checksum: int
    hertz: int
    flash_bytes: int
    ram_bytes: int
    stack_bytes: int


class _SampleLostError(Exception):
    """The board was reset, or ran its self-test, in the middle of a sample."""


def frame(payload: bytes) -> bytes:
    """With its CRC-32, and escaped as in SLIP (RFC 1055)."""
    body = payload + zlib.crc32(payload).to_bytes(4, "little")
    return END + body.replace(b"\xdb", b"\xdb\xdd").replace(END, b"\xdb\xdc") + END


def unframe(body: bytes) -> bytes | None:
    """The payload of what came between two END bytes, or None if that was not a sound frame."""
    body = body.replace(b"\xdb\xdc", END).replace(b"\xdb\xdd", b"\xdb")
    sound = len(body) > 4 and zlib.crc32(body[:-4]).to_bytes(4, "little") == body[-4:]
    return body[:-4] if sound else None


def open_port(device: str) -> Port:
    try:
        return serial.Serial(device, 115200, timeout=0.005, write_timeout=5)
    except (serial.SerialException, ValueError) as error:
        raise WeightPoolError(
            f"Cannot open {device} ({first_line(error)}); check the cable and your permissions, "
            "and see `pio device list`."
        ) from error


class Link:
    """Every request is repeated each `retry` seconds, until its reply comes or `timeout` ends."""

    def __init__(self, port: Port, timeout: float = 60, retry: float = 0.5) -> None:
        self._port, self._timeout, self._retry = port, timeout, retry
        self._sequence = 0
        self._pending = b""

    def facts(self) -> BoardFacts:
        reply = self._request("I")
        if int.from_bytes(reply[:4], "little") != _PROTOCOL_VERSION:
            raise WeightPoolError(
                "The firmware speaks another release's protocol; run wp-convert --project and "
                "flash it again."
            )
        return BoardFacts._make(struct.unpack("<6I", reply))

    def require_model(self, model: bytes) -> None:
        held, wanted = self.facts().model_checksum, zlib.crc32(model)
        if held != wanted:
            raise WeightPoolError(
                f"The board holds model {held:x}, and this file is model {wanted:x}; flash the "
                "project that wp-convert wrote with it."
            )

    def infer(
        self,
        graph: Graph,
        inputs: list[np.ndarray],
        activation_bits: int = 8,
        reals: list[np.ndarray] | None = None,
    ) -> Measurement:
        """With `reals`, the board itself quantizes an input that has an edge, and must agree."""
        checksum = zlib.crc32(b"".join(x.tobytes() for x in inputs))
        for _ in range(_SAMPLE_TRIES):
            with contextlib.suppress(_SampleLostError):
                for which, (tensor, codes) in enumerate(zip(graph.inputs, inputs, strict=True)):
                    if tensor.edge and reals:
                        self._write("w", which, reals[which].astype("<f4"))
                    else:
                        self._write("W", which, codes)
                return self._infer(graph, checksum, activation_bits)
        raise WeightPoolError(
            f"The board lost a sample {_SAMPLE_TRIES} times running, so it keeps resetting; check "
            "its power and its cable."
        )

    def _write(self, command: str, which: int, values: np.ndarray) -> None:
        flat, step = values.ravel(), _CHUNK // values.itemsize
        for offset in range(0, len(flat), step):
            self._request(command, which, 0, offset, flat[offset : offset + step].tobytes())

    def _infer(self, graph: Graph, checksum: int, activation_bits: int) -> Measurement:
        cycles = int.from_bytes(self._request("R", activation_bits, 0, checksum), "little")
        sizes = enumerate(tensor.size for tensor in graph.outputs)
        outputs = [np.frombuffer(self._fetch("O", *each), np.int8) for each in sizes]
        laps = np.frombuffer(self._fetch("C", 0, 4 * layer_count(graph)), "<u4").tolist()
        laps.append(cycles - sum(laps))
        return Measurement(Counter(dict(enumerate(laps))), outputs, Counter())

    def _fetch(self, command: str, which: int, size: int) -> bytes:
        offsets = range(0, size, _CHUNK)
        return b"".join(self._request(command, which, min(_CHUNK, size - at), at) for at in offsets)

    def _request(
        self, command: str, which: int = 0, count: int = 0, value: int = 0, data: bytes = b""
    ) -> bytes:
        self._sequence = (self._sequence + 1) % 256
        header = struct.pack("<4BI", ord(command), self._sequence, which, count, value)
        head = bytes([ord(command) | 0x80, self._sequence])  # of the reply
        deadline = time.monotonic() + self._timeout
        while (now := time.monotonic()) < deadline:
            try:
                self._port.write(frame(header + data))
                reply = self._await(head, min(now + self._retry, deadline))
            except OSError as error:
                raise WeightPoolError(
                    f"The serial port failed ({first_line(error)}); check the cable."
                ) from error
            if reply is None:
                continue
            if reply[0] == _SAMPLE_LOST:
                raise _SampleLostError
            if reply[0] != _OK:
                raise WeightPoolError("The board refused a request; flash this model to it again.")
            return reply[1:]
        raise WeightPoolError(
            f"The board did not answer for {self._timeout:g} seconds; check the port, and that the "
            "firmware of wp-convert --project is flashed and calls monitor::serve()."
        )

    def _await(self, head: bytes, deadline: float) -> bytes | None:
        while time.monotonic() < deadline:
            *bodies, self._pending = (self._pending[-4096:] + self._port.read(4096)).split(END)
            for payload in map(unframe, bodies):
                if payload and payload.startswith(head) and len(payload) > len(head):
                    return payload[len(head) :]
            if fault := _FAULT.search(self._pending):
                before, reason = (part.decode(errors="replace").strip() for part in fault.groups())
                raise WeightPoolError(
                    f"The board stopped: {reason}. Mend that, then flash or reset it."
                    + (f" Before that it said: {before}" if before.isprintable() and before else "")
                )
        return None
