"""What waits to be sent to a client.

A client that reads slowly holds the scan back. But simple clients read nothing until they have sent everything, and
holding those back would leave both sides waiting for ever, so their images wait in a nameless temporary file.
"""

import io
import tempfile
import threading
import time
from collections import deque
from collections.abc import Iterator
from typing import IO

from stream_recon.model.errors import CancelledError

MEMORY_BYTES = 16 << 20
FILE_BYTES = 1 << 30
_BYTES_WITHOUT_A_FILE = 256 << 20
_STALL_SECONDS = 0.25
_PIECE_BYTES = 1 << 19


class Outbox:
    """Any thread may put. One iterates, over pieces small enough to show that a slow client is still reading."""

    def __init__(self, memory_bytes: int = MEMORY_BYTES, file_bytes: int = FILE_BYTES) -> None:
        self._memory_bytes, self._file_bytes = memory_bytes, file_bytes
        # A piece is in memory, or is a range of the file. None ends the stream.
        self._pieces: deque[memoryview | range | None] = deque()
        self._held = 0
        self._file: IO[bytes] | None = None
        self._filed = 0
        self._moved = time.monotonic()
        self._cancelled = False
        self._changed = threading.Condition()

    def put(self, data: bytes, wait: bool = True) -> None:
        """One whole message. One that is larger than the room for it passes alone."""
        with self._changed:
            in_file = wait and self._await_room(len(data))
            self._raise_if_cancelled()
            if not self._pieces:
                self._moved = time.monotonic()
            pieces = [memoryview(data)[start : start + _PIECE_BYTES] for start in range(0, len(data), _PIECE_BYTES)]
            # All are written first, so that a full disk cannot leave half a message in the stream.
            self._pieces.extend([self._write(piece) for piece in pieces] if in_file else pieces)
            self._held += 0 if in_file else len(data)
            self._changed.notify_all()

    def end(self) -> None:
        with self._changed:
            self._pieces.append(None)
            self._changed.notify_all()

    def close(self) -> None:
        """Drop what is held, and make every waiting and later call raise CancelledError."""
        with self._changed:
            self._cancelled = True
            self._pieces.clear()
            if self._file:
                self._file.close()
            self._changed.notify_all()

    def __iter__(self) -> Iterator[memoryview | bytes]:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._cancelled or self._pieces)
                self._raise_if_cancelled()
                if (piece := self._pieces.popleft()) is None:
                    return
                data = self._read(piece) if isinstance(piece, range) else piece
                self._held -= 0 if isinstance(piece, range) else len(piece)
                self._moved = time.monotonic()
                self._changed.notify_all()
            yield data

    def _await_room(self, nbytes: int) -> bool:
        """Whether the room is in the file."""
        while not self._cancelled and self._held and self._held + nbytes > self._memory_bytes:
            patience = self._moved + _STALL_SECONDS - time.monotonic()
            if patience <= 0 and self._filed < self._file_bytes:
                return True
            self._changed.wait(patience if patience > 0 else None)
        return False

    def _write(self, piece: memoryview) -> range:
        if self._file is None:
            try:
                self._file = tempfile.TemporaryFile()  # noqa: SIM115
            except OSError:
                self._file, self._file_bytes = io.BytesIO(), min(self._file_bytes, _BYTES_WITHOUT_A_FILE)
        self._file.seek(self._filed)
        self._file.write(piece)
        self._file.flush()
        self._filed += len(piece)
        return range(self._filed - len(piece), self._filed)

    def _read(self, piece: range) -> bytes:
        assert self._file is not None
        self._file.seek(piece.start)
        if piece.stop == self._filed:
            self._filed = 0
        return self._file.read(len(piece))

    def _raise_if_cancelled(self) -> None:
        if self._cancelled:
            raise CancelledError("the client has gone")
