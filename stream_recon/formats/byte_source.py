"""Buffered reading of values from a byte stream."""

import math
import struct
from collections.abc import Callable
from typing import Any

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.errors import ProtocolError
from stream_recon.model.limits import require_within

_BUFFER_BYTES = 4 << 20


class EndedError(ProtocolError):
    """The bytes ran out."""


class ByteSource:
    """`read_into` fills a buffer with what is at hand, like `socket.recv_into`."""

    def __init__(self, read_into: Callable[[memoryview], int]) -> None:
        self._read_into = read_into
        self._buffer = np.empty(_BUFFER_BYTES, np.uint8)
        self._start = self._end = 0
        self.bytes_read = 0
        self._message_start = self._items = 0

    @property
    def at_hand(self) -> int:
        return self._end - self._start

    def number(self, layout: str = "<Q") -> int:
        return int(struct.unpack(layout, self.take(struct.calcsize(layout)).data)[0])

    def begin_message(self) -> None:
        self._message_start, self._items = self.bytes_read - self.at_hand, 0

    def expect_items(self, count: int) -> None:
        """Each item becomes an object, which may be far larger than its bytes."""
        self._items += count
        require_within("message_items", self._items, "a compound message claims {} items", ProtocolError)

    def text(self, length_layout: str = "<Q", limit: str = "text_bytes") -> bytes:
        length = self.number(length_layout)
        self._require_room(length, limit)
        return self.take(length).tobytes()

    def array(self, shape: tuple[int, ...], dtype: Any, limit: str = "message_bytes") -> Array:
        self._require_room(math.prod(max(size, 1) for size in shape) * np.dtype(dtype).itemsize, limit)
        return self.take(math.prod(shape) * np.dtype(dtype).itemsize).copy().view(dtype).reshape(shape)

    def _require_room(self, size: int, limit: str) -> None:
        so_far = self.bytes_read - self.at_hand - self._message_start
        require_within(limit, size, "a message claims {} bytes", ProtocolError)
        require_within("message_bytes", so_far + size, "a message claims {} bytes", ProtocolError)

    def take(self, size: int) -> Array:
        taken = self.peek(size)
        self._start += size
        return taken

    def peek(self, size: int) -> Array:
        """A view of the next bytes, valid until more are read."""
        while (held := self.at_hand) < size:
            if self._start or held == len(self._buffer):
                # The buffer grows with the bytes that really come, not with the size that a message claims.
                target = self._buffer if self._start else np.empty(min(2 * held, size), np.uint8)
                target[:held] = self._buffer[self._start : self._end]
                self._buffer, self._start, self._end = target, 0, held
            count = self._read_into(self._buffer[self._end :].data)
            if not count:
                raise EndedError(f"the connection ended after {self.bytes_read} bytes, without a close message")
            self._end += count
            self.bytes_read += count
        return self._buffer[self._start : self._start + size]
