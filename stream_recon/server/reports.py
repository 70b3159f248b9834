"""What a connection and the session that reconstructs its scan say to each other."""

import pickle
import socket
import threading
from collections.abc import Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from stream_recon.graph.fallback import Takeover
from stream_recon.model.errors import CancelledError
from stream_recon.model.header import ScanHeader
from stream_recon.server.sockets import shut_down


@dataclass(frozen=True)
class Assignment:
    """With a `takeover`, the session runs the fallback of the pipeline that the client asks for."""

    name: str
    takeover: Takeover | None = None


@dataclass(frozen=True)
class Planned:
    header: ScanHeader
    stages: tuple[str, ...]
    fallback: str | None = None


@dataclass(frozen=True)
class Reply:
    """One whole message for the client."""

    data: bytes
    identity: Hashable
    is_image: bool = False


@dataclass(frozen=True)
class Note:
    """A line for the recording's notes."""

    line: bytes


@dataclass(frozen=True)
class MemoryWanted:
    """The answer is that of a Claim, or its error."""

    nbytes: int


@dataclass(frozen=True)
class Progress:
    """The scan is not stuck."""


@dataclass(frozen=True)
class Ended:
    """A fallback can make up for an `error` only if it was the pipeline's fault."""

    outcome: str = "done"
    error: str = ""
    pipelines_fault: bool = False
    input_closed: bool = False
    bytes_read: int = 0
    stage_seconds: Mapping[str, float] = field(default_factory=dict)


class Line:
    """Objects over one end of a socket pair. One that was cut short never arrives. Any thread may send."""

    def __init__(self, end: socket.socket) -> None:
        self.socket = end
        self._incoming = end.makefile("rb")
        self._sending = threading.Lock()

    def send(self, item: object) -> None:
        data = pickle.dumps(item, pickle.HIGHEST_PROTOCOL)
        try:
            with self._sending:
                self.socket.sendall(data)
        except OSError as error:
            raise CancelledError("the scan has been ended") from error

    def receive(self) -> Any:
        """None once either side has hung up. TimeoutError if the socket has a timeout."""
        with suppress(EOFError, pickle.UnpicklingError, ConnectionError):
            return pickle.load(self._incoming)
        return None

    def hang_up(self) -> None:
        shut_down(self.socket)

    def close(self) -> None:
        self.hang_up()
        self._incoming.close()
        with self._sending:
            self.socket.close()
