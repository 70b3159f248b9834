"""Socket handling that the server and the client share."""

import socket
from collections.abc import Callable
from contextlib import suppress

from stream_recon.formats.wire_reader import WireReader
from stream_recon.model.errors import ProtocolError


def reason(error: OSError) -> str:
    return error.strerror or str(error)


def prepare(connection: socket.socket, idle_seconds: float) -> None:
    connection.settimeout(idle_seconds)
    # A socket pair has no such option.
    with suppress(OSError):
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)


def reader_for(connection: socket.socket, idle_seconds: float) -> WireReader:
    prepare(connection, idle_seconds)
    return reader_of(connection.recv_into, idle_seconds)


def reader_of(recv_into: Callable[[memoryview], int], idle_seconds: float) -> WireReader:
    def read_into(buffer: memoryview) -> int:
        try:
            return recv_into(buffer)
        except TimeoutError as error:
            raise silence(idle_seconds) from error
        except OSError as error:
            raise ProtocolError(f"the connection was lost: {reason(error)}") from error

    return WireReader(read_into)


def silence(seconds: float) -> "SilenceError":
    return SilenceError(f"nothing came over the connection for {seconds:g} s")


class SilenceError(ProtocolError):
    """The peer is connected but sends nothing."""


def shut_down(connection: socket.socket, how: int = socket.SHUT_RDWR) -> None:
    """Also wakes any thread that is blocked on the socket."""
    with suppress(OSError):
        connection.shutdown(how)
