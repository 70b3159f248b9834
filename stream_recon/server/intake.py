"""Taking in a client's bytes, whatever becomes of the session that reconstructs them."""

import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING

from stream_recon.graph.spool import Spool
from stream_recon.server.sockets import shut_down

if TYPE_CHECKING:
    from stream_recon.server.recorder import Recording

_CHUNK_BYTES = 1 << 20
_POLL_SECONDS = 0.05


class Intake:
    """Each byte is recorded, kept for a fallback, and only then relayed."""

    def __init__(self, client: socket.socket, name: str, recording: "Recording | None") -> None:
        self.bytes_read = 0
        self._client = client
        self._recording = recording
        self._spool: Spool | None = Spool()
        self._keeping = True
        self._relay: socket.socket | None = None
        self._ended = self._stopped = self._may_step_aside = False
        self._heard_at = time.monotonic()
        self._lock = threading.Lock()
        self._heard, self._wanted, self._discarding = (threading.Event() for _ in range(3))
        self._thread = threading.Thread(target=self._receive, name=f"{name} intake", daemon=True)
        self._thread.start()

    def await_first(self, seconds: float) -> bool:
        """Whether bytes or the end of the stream came."""
        return self._heard.wait(seconds)

    @contextmanager
    def relayed(self, may_step_aside: bool) -> Iterator[socket.socket]:
        """A socket that gives the stream from its start. It is the caller's to close.

        If the intake `may_step_aside`, it ends the relay once nothing is kept, and the session reads the client itself.
        """
        with self._lock:
            assert self._spool is not None
            self._spool.require_whole()
            self._may_step_aside = may_step_aside
        ours, theirs = socket.socketpair()
        ours.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, _CHUNK_BYTES)
        replay = threading.Thread(target=self._replay, args=(ours, self._spool), name=self._thread.name, daemon=True)
        replay.start()
        try:
            yield theirs
        finally:
            shut_down(ours)
            replay.join()
            with self._lock:
                self._relay = None
                ours.close()

    def stop_keeping(self) -> None:
        """The session that has the relay is the last."""
        self._keeping = False

    def discard_rest(self, silence_seconds: float) -> None:
        """Go on reading, and recording, until the client hangs up or has been silent for so long."""
        self._keeping, self._heard_at = False, time.monotonic()
        self._read_on()
        while self._thread.is_alive() and time.monotonic() - self._heard_at < silence_seconds:
            self._thread.join(_POLL_SECONDS)

    def stop(self) -> None:
        """Shut the client's socket down first."""
        self._stopped = True
        self._read_on()

    def close(self) -> None:
        self.stop()
        self._thread.join()
        if self._spool:
            self._spool.close()

    def _read_on(self) -> None:
        self._wanted.set()
        self._discarding.set()

    def _replay(self, relay: socket.socket, spool: Spool) -> None:
        with self._lock:
            self._wanted.set()
            try:
                for piece in spool:
                    relay.sendall(piece)
            except Exception:
                # The session has gone, or else it reports that the stream ends here.
                shut_down(relay)
                return
            self._relay = relay
            if self._ended:
                shut_down(relay, socket.SHUT_WR)

    def _receive(self) -> None:
        buffer = memoryview(bytearray(_CHUNK_BYTES))
        try:
            while count := self._read_into(buffer):
                if self._recording:
                    self._recording.write(buffer[:count])
                self.bytes_read += count
                has_stepped_aside = self._pass_on(buffer[:count])
                self._heard_at = time.monotonic()
                self._heard.set()
                (self._discarding if has_stepped_aside else self._wanted).wait()
        finally:
            self._heard.set()
            with self._lock:
                self._ended = True
                if self._relay:
                    shut_down(self._relay, socket.SHUT_WR)

    def _read_into(self, buffer: memoryview) -> int:
        """It is for the session to say when the client has been silent for too long."""
        while not self._stopped:
            try:
                return self._client.recv_into(buffer)
            except OSError as error:
                # The socket's own timeout has no number.
                if error.errno is not None:
                    break
        return 0

    def _pass_on(self, piece: memoryview) -> bool:
        with self._lock:
            if self._spool and self._keeping:
                self._spool.append(piece)
            elif self._spool:
                self._spool.close()
                self._spool = None
            if self._relay is None:
                return False
            with suppress(OSError):
                self._relay.sendall(piece)
            if steps_aside := self._may_step_aside and self._spool is None:
                shut_down(self._relay, socket.SHUT_WR)
            return steps_aside
