"""A session's end of the client's bytes. The other end is an Intake."""

import socket

from stream_recon.server.sockets import shut_down


class Feed:
    """Reads from the intake's relay. A second source is the client's own socket, for when the intake steps aside."""

    def __init__(self, sources: list[socket.socket], idle_seconds: float) -> None:
        self.may_move_on = False
        self._sources = sources
        self._current = sources[0]
        self._idle_seconds = idle_seconds
        self._waiting = self._has_read = False
        for source in sources:
            source.settimeout(idle_seconds)

    def set_patience(self, seconds: float | None) -> None:
        self._current.settimeout(seconds or self._idle_seconds)

    def recv_into(self, buffer: memoryview) -> int:
        self._waiting = True
        try:
            count = self._current.recv_into(buffer)
            if not count and self.may_move_on and self._current is not self._sources[-1]:
                self._current = self._sources[-1]
                count = self._current.recv_into(buffer)
            return count
        finally:
            self._waiting, self._has_read = False, True

    def is_active(self) -> bool:
        """Whether it waits for the client, or has read since this was last asked."""
        has_read, self._has_read = self._has_read, False
        return has_read or self._waiting

    def close(self) -> None:
        self.may_move_on = False
        shut_down(self._sources[0])
        for source in self._sources:
            source.close()
