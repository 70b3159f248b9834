"""A client for this or any other MRD server."""

import re
import socket
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple, cast

from stream_recon.formats.wire import CLOSE, Control, Id, WireMessage, encode, encode_lines, name_of, text_message
from stream_recon.formats.wire_reader import WireReader
from stream_recon.model.errors import ProtocolError
from stream_recon.model.messages import Level, Message, Readouts, Scan, Text
from stream_recon.server import defaults
from stream_recon.server.sockets import SilenceError, reader_for, reason, shut_down
from stream_recon.server.tls import Tls, secured

_CONNECT_SECONDS = 10.0
_TURNED_AWAY = "; a server also hangs up on a peer that it does not allow, or that lacks TLS or the right certificate"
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


def connect(host: str, port: int, tls: Tls | None, seconds: float = _CONNECT_SECONDS) -> socket.socket:
    context = tls.for_client() if tls else None
    try:
        connection = socket.create_connection((host, port), seconds)
    except (OSError, OverflowError, UnicodeError) as error:
        cause = reason(error) if isinstance(error, OSError) else error
        raise ProtocolError(f"cannot connect to {host}:{port}: {cause}") from error
    return secured(connection, context, host) if context else connection


def check_health(host: str, port: int, tls: Tls | None, seconds: float) -> None:
    """Raises ProtocolError unless the server answers a close with a close, as it would end a scan."""
    with connect(host, port, tls, seconds) as connection:
        reader = reader_for(connection, seconds)
        with suppress(OSError):
            connection.sendall(encode(CLOSE))
        try:
            reply = reader.read()
        except ProtocolError as error:
            hint = "" if isinstance(error, SilenceError) else _TURNED_AWAY
            raise ProtocolError(f"{host}:{port} does not answer: {error}{hint}") from error
    if reply is not CLOSE:
        cause = _parse_text(reply.text).text if isinstance(reply, Control) else f"it sent {name_of(reply)}"
        raise ProtocolError(f"{host}:{port} takes no scan: {cause}")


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
        tls: Tls | None = None,
    ) -> None:
        self._scan = scan
        self._request = request
        self._address = (host, port)
        self._tls = tls
        self._readout_seconds = readout_seconds
        self._idle_seconds = idle_seconds
        self._stopped = threading.Event()
        self._all_sent = False
        self._last_sent = time.monotonic()
        self._send_error: Exception | None = None

    def __iter__(self) -> Generator[Message, None, None]:
        connection = connect(*self._address, self._tls)
        reader = reader_for(connection, self._idle_seconds)
        sender = threading.Thread(target=self._send, args=(connection,), name="stream-recon-sender", daemon=True)
        sender.start()
        try:
            yield from self._receive(reader)
        except ProtocolError as error:
            if self._send_error:
                raise self._send_error from None
            if not reader.bytes_read and not isinstance(error, SilenceError):
                raise ProtocolError(f"{error}{_TURNED_AWAY}") from error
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
            elif message.id in (Id.TEXT, Id.ERROR):
                text = _parse_text(message.text) if message.id == Id.TEXT else Text(message.text, "ERROR")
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
