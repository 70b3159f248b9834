"""Keeping a scan's input, so that a fallback can have it again."""

import tempfile
from collections.abc import Iterator
from contextlib import suppress

from stream_recon.model.errors import OutputError

_MEMORY_BYTES = 8 << 20


class Spool:
    """Pieces of bytes, in a nameless temporary file once they are many. A full disk shows only when they are read."""

    def __init__(self) -> None:
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES)  # noqa: SIM115
        self._ends = [0]
        self._problem = ""

    def append(self, piece: bytes | memoryview) -> None:
        if self._problem:
            return
        try:
            self._file.seek(self._ends[-1])
            self._file.write(piece)
            self._file.flush()
            self._ends.append(self._file.tell())
        except OSError as error:
            self.close(error.strerror or str(error))

    def require_whole(self) -> None:
        if self._problem:
            raise OutputError(f"the scan could not be kept in the temporary folder: {self._problem}")

    def __iter__(self) -> Iterator[bytes]:
        """The pieces that there are now. None may be added until these have been read."""
        self.require_whole()
        return map(self._read, self._ends, self._ends[1:])

    def _read(self, start: int, end: int) -> bytes:
        self._file.seek(start)
        return self._file.read(end - start)

    def close(self, problem: str = "it has ended") -> None:
        self._problem = self._problem or problem
        with suppress(OSError):
            self._file.close()
