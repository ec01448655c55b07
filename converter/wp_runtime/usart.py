"""An STM32's USART, in the core's cycles: it holds one byte, and loses those that come on top."""

import contextlib
import queue
from collections import deque
from collections.abc import Callable

_OVERRUN, _RECEIVED, _SENT, _CAN_SEND = 1 << 3, 1 << 5, 1 << 6, 1 << 7
_SPIN_CYCLES = 200  # firmware that polls this often does nothing else
_IDLE_POLLS, _IDLE_SECONDS = 50, 0.05


class Usart:
    """The host's side is `send` and `sent`. Its bytes start once the board has first listened."""

    def __init__(self, cycles: Callable[[], int], hertz: int) -> None:
        self.sent: queue.SimpleQueue[int] = queue.SimpleQueue()
        self.byte_cycles = 0  # none while it is off
        self.lost = 0  # bytes, to overruns
        self._cycles, self._hertz = cycles, hertz
        self._writes: queue.SimpleQueue[tuple[int, bytes]] = queue.SimpleQueue()
        self._line: deque[tuple[int, int]] = deque()  # each byte, after the time that it is whole
        self._data, self._flags = 0, 0
        self._skipped = self._last_poll = self._idle_polls = self._line_free = self._sent_at = 0
        self._has_listened = False

    @property
    def now(self) -> int:
        return self._cycles() + self._skipped

    def send(self, data: bytes) -> None:
        self._writes.put((self.now, data))

    def read_status(self) -> int:
        is_spinning = self.now - self._last_poll < _SPIN_CYCLES
        self._receive()
        can_send = self.now >= self._sent_at - self.byte_cycles
        self._idle_polls = self._idle_polls + 1 if can_send and not self._flags else 0
        if self._idle_polls > 1 and not self._has_listened:
            self._has_listened, self._line_free = True, self.now
        status = self._flags | _CAN_SEND * can_send | _SENT * (self.now >= self._sent_at)
        if is_spinning:
            self._skip_ahead(can_send)
        self._last_poll = self.now
        return status

    def read_data(self) -> int:
        self._receive()
        self._flags = 0
        return self._data

    def write_data(self, byte: int) -> None:
        self._idle_polls = 0
        if self.byte_cycles and self.now >= self._sent_at - self.byte_cycles:
            self._sent_at = max(self._sent_at, self.now) + self.byte_cycles
            self.sent.put(byte)

    def _skip_ahead(self, can_send: bool) -> None:
        """Waiting costs the host a call for each poll, so go straight to what is waited for."""
        if not can_send:
            self._skipped += self._sent_at - self.byte_cycles - self.now
        elif self._line and self._idle_polls > 1:
            self._skipped += max(self._line[0][0] - self.now, 0)
        elif self._idle_polls > _IDLE_POLLS:
            try:
                self._put_on_line(*self._writes.get(timeout=_IDLE_SECONDS))
            except queue.Empty:
                self._skipped += int(_IDLE_SECONDS * self._hertz)

    def _put_on_line(self, start: int, data: bytes) -> None:
        for byte in data if self.byte_cycles else ():
            self._line_free = max(self._line_free, start) + self.byte_cycles
            self._line.append((self._line_free, byte))

    def _receive(self) -> None:
        with contextlib.suppress(queue.Empty):
            while self._has_listened:
                self._put_on_line(*self._writes.get_nowait())
        while self._line and self._line[0][0] <= self.now:
            byte = self._line.popleft()[1]
            if self._flags & _RECEIVED:
                self._flags |= _OVERRUN
                self.lost += 1
            else:
                self._data, self._flags = byte, _RECEIVED
