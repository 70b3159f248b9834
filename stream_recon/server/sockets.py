"""Socket handling that the server and the client share."""

import socket
from contextlib import suppress

from stream_recon.formats.wire_reader import WireReader
from stream_recon.model.errors import ProtocolError


def reason(error: OSError) -> str:
    return error.strerror or str(error)


def reader_for(connection: socket.socket, idle_seconds: float) -> WireReader:
    connection.settimeout(idle_seconds)
    if connection.family != socket.AF_UNIX:
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def read_into(buffer: memoryview) -> int:
        try:
            return connection.recv_into(buffer)
        except TimeoutError as error:
            raise SilenceError(f"nothing came over the connection for {idle_seconds:g} s") from error
        except OSError as error:
            raise ProtocolError(f"the connection was lost: {reason(error)}") from error

    return WireReader(read_into)


class SilenceError(ProtocolError):
    """The peer is connected but sends nothing."""


def shut_down(connection: socket.socket, how: int = socket.SHUT_RDWR) -> None:
    """Also wakes any thread that is blocked on the socket."""
    with suppress(OSError):
        connection.shutdown(how)
