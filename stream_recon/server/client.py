"""A client for this or any other MRD server."""

import re
import socket
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from typing import NamedTuple, cast

from stream_recon.formats.wire import CLOSE, Control, Id, WireMessage, encode, encode_lines, text_message
from stream_recon.formats.wire_reader import WireReader
from stream_recon.model.errors import ProtocolError
from stream_recon.model.messages import Level, Message, Readouts, Scan, Text
from stream_recon.server import defaults
from stream_recon.server.sockets import SilenceError, reader_for, reason, shut_down

_CONNECT_SECONDS = 10.0
_LEVELLED = re.compile(r"(DEBUG|INFO|WARNING|ERROR|CRITICAL)\b[: ]*(.*)", re.DOTALL)


def _parse_text(text: str) -> Text:
    """Our server and FIRE's begin with the level; Gadgetron writes '[place] ERROR: cause'."""
    if match := _LEVELLED.fullmatch(text):
        return Text(match[2], cast(Level, "ERROR" if match[1] == "CRITICAL" else match[1]))
    return Text(text, "ERROR" if "ERROR" in text else "INFO")


def _encoded(messages: Iterable[Message], interval: float, stopped: threading.Event) -> Iterator[bytes | memoryview]:
    """With an `interval`, each readout comes when it is due."""
    due = time.monotonic()
    for message in messages:
        if isinstance(message, Readouts) and interval:
            for line in encode_lines(message):
                stopped.wait(max(due - time.monotonic(), 0))
                due += interval
                yield line.data
        elif isinstance(message, Readouts):
            yield encode_lines(message).ravel().data
        elif not isinstance(message, Text):
            yield encode(message)


class Request(NamedTuple):
    pipeline: Control
    settings: Control | None = None


class Exchange:
    """Iterating sends the scan and yields what comes back, as it comes. An error text raises ProtocolError."""

    def __init__(
        self,
        scan: Scan,
        request: Request,
        host: str = defaults.HOST,
        port: int = defaults.PORT,
        readout_seconds: float = 0.0,
        idle_seconds: float = defaults.CLIENT_IDLE_SECONDS,
    ) -> None:
        self._scan = scan
        self._request = request
        self._address = (host, port)
        self._readout_seconds = readout_seconds
        self._idle_seconds = idle_seconds
        self._stopped = threading.Event()
        self._all_sent = False
        self._last_sent = time.monotonic()
        self._send_error: Exception | None = None

    def __iter__(self) -> Generator[Message, None, None]:
        try:
            connection = socket.create_connection(self._address, _CONNECT_SECONDS)
        except (OSError, OverflowError, UnicodeError) as error:
            cause = reason(error) if isinstance(error, OSError) else error
            raise ProtocolError(f"cannot connect to {self._address[0]}:{self._address[1]}: {cause}") from error
        reader = reader_for(connection, self._idle_seconds)
        sender = threading.Thread(target=self._send, args=(connection,), name="stream-recon-sender", daemon=True)
        sender.start()
        try:
            yield from self._receive(reader)
        except ProtocolError:
            if self._send_error:
                raise self._send_error from None
            raise
        finally:
            self._stopped.set()
            shut_down(connection)
            sender.join(1.0)
            connection.close()

    def _receive(self, reader: WireReader) -> Iterator[Message]:
        while (message := self._read(reader)) is not CLOSE:
            if not isinstance(message, Control):
                yield message
            elif message.id == Id.TEXT:
                text = _parse_text(message.text)
                if text.level == "ERROR":
                    raise ProtocolError(f"the server reported an ERROR: {text.text}")
                yield text
        if not self._all_sent:
            raise ProtocolError("the server closed the connection before the whole scan was sent")

    def _read(self, reader: WireReader) -> WireMessage:
        while True:
            before = reader.bytes_read
            try:
                return reader.read()
            except SilenceError:
                # A server has nothing to say while a long scan is still going out.
                if reader.bytes_read != before or time.monotonic() - self._last_sent >= self._idle_seconds:
                    raise

    def _send(self, connection: socket.socket) -> None:
        try:
            opening = self._request.pipeline, text_message(Id.HEADER, self._scan.header.xml), self._request.settings
            connection.sendall(b"".join(encode(message) for message in opening if message))
            for data in _encoded(self._scan.messages, self._readout_seconds, self._stopped):
                connection.sendall(data)
                self._last_sent = time.monotonic()
            self._all_sent = True
            connection.sendall(encode(CLOSE))
        except OSError:
            pass  # The receiving side sees the same failure, and may have the server's reason for it.
        except Exception as error:
            self._send_error = error
            shut_down(connection)
