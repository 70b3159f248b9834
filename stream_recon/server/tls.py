"""TLS behind a plain socket.

An SSLSocket cannot be read and written by two threads at once, half closed, or handed to another process, and a
connection needs all three. So two threads carry the bytes between the peer and one end of a socket pair.
"""

import atexit
import select
import socket
import ssl
import threading
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from stream_recon.model.errors import ProtocolError
from stream_recon.server.sockets import reason, shut_down

_HANDSHAKE_SECONDS = 10.0
# How long a peer may read nothing once our side has closed.
_LINGER_SECONDS = 10.0
_TICK_SECONDS = 0.5
_CHUNK_BYTES = 1 << 18
_SENDER = "stream-recon-tls-out"


@dataclass(frozen=True)
class Tls:
    """PEM files: this end's `certificate` and `key`, and the `authority` that signed the other end's certificate."""

    certificate: str | Path | None = None
    key: str | Path | None = None
    authority: str | Path | None = None

    def for_server(self) -> ssl.SSLContext:
        if not self.certificate:
            raise ProtocolError("a server needs a certificate for TLS: give it --tls-cert")
        context = self._loaded(ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER))
        context.verify_mode = ssl.CERT_REQUIRED if self.authority else ssl.CERT_NONE
        return context

    def for_client(self) -> ssl.SSLContext:
        context = self._loaded(ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT))
        if not self.authority:
            context.load_default_certs()
        return context

    def _loaded(self, context: ssl.SSLContext) -> ssl.SSLContext:
        if self.key and not self.certificate:
            raise ProtocolError("a TLS key goes with a certificate: give --tls-cert too")
        context.minimum_version = ssl.TLSVersion.TLSv1_2
        context.options |= ssl.OP_NO_RENEGOTIATION
        try:
            if self.authority:
                files = f"authority {self.authority}"
                context.load_verify_locations(self.authority)
            if self.certificate:
                files = f"certificate {self.certificate} with the key {self.key or 'in it'}"
                # Without a password, OpenSSL would wait for one on the terminal.
                context.load_cert_chain(self.certificate, self.key, password="")
        except OSError as error:
            cause = "it must be matching, unencrypted PEM" if isinstance(error, ssl.SSLError) else reason(error)
            raise ProtocolError(f"cannot load the TLS {files}: {cause}") from error
        return context


def secured(peer: socket.socket, context: ssl.SSLContext, server_name: str | None = None) -> socket.socket:
    """Takes `peer` over and shakes hands, as a client if there is a `server_name`. Gives the plain socket to use."""
    wire = socket.socket(fileno=peer.detach())
    try:
        tunnel = _Tunnel(wire, context, server_name)
        tunnel.shake_hands()
        return tunnel.start()
    except (OSError, ValueError) as error:
        wire.close()
        raise ProtocolError(f"the TLS handshake failed: {_cause(error)}") from error


@atexit.register
def _deliver_last_bytes() -> None:
    deadline = time.monotonic() + _LINGER_SECONDS
    for thread in threading.enumerate():
        if thread.name == _SENDER:
            thread.join(max(deadline - time.monotonic(), 0))


def _cause(error: Exception) -> str:
    if isinstance(error, ssl.SSLCertVerificationError):
        return f"the other end's certificate was not accepted: {error.verify_message}"
    if isinstance(error, ssl.SSLError) and error.reason:
        return error.reason.lower().replace("_", " ")
    return reason(error) if isinstance(error, OSError) else str(error)


class _Tunnel:
    def __init__(self, wire: socket.socket, context: ssl.SSLContext, server_name: str | None) -> None:
        self._wire = wire
        self._received, self._to_send = ssl.MemoryBIO(), ssl.MemoryBIO()
        self._tls = context.wrap_bio(self._received, self._to_send, server_name is None, server_name)
        self._lock = threading.Lock()
        self._sender = threading.Thread(target=self._send_all, name=_SENDER, daemon=True)

    def shake_hands(self) -> None:
        deadline = time.monotonic() + _HANDSHAKE_SECONDS
        self._wire.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        while (left := deadline - time.monotonic()) > 0:
            self._wire.settimeout(left)
            try:
                return self._tls.do_handshake()
            except ssl.SSLWantReadError:
                pass
            finally:
                with suppress(OSError):
                    self._wire.sendall(self._to_send.read())
            if not self._received.write(self._wire.recv(_CHUNK_BYTES)):
                raise ConnectionError("the other end hung up; does it speak TLS?")
        raise TimeoutError("timed out")

    def start(self) -> socket.socket:
        self._plain, outer = socket.socketpair()
        self._wire.settimeout(_TICK_SECONDS)
        self._sender.start()
        threading.Thread(target=self._receive_all, name="stream-recon-tls-in", daemon=True).start()
        return outer

    def _receive_all(self) -> None:
        with suppress(OSError):
            while self._deliver() and not self._abandoned():
                with suppress(TimeoutError):
                    if not (data := self._wire.recv(_CHUNK_BYTES)):
                        break
                    with self._lock:
                        self._received.write(data)
        shut_down(self._plain, socket.SHUT_WR)
        self._sender.join()
        self._plain.close()
        self._wire.close()

    def _deliver(self) -> bool:
        """Pass on all that can be decrypted. False once the peer has said that no more will come."""
        parts, more = [], False
        with self._lock:
            try:
                while part := self._tls.read(_CHUNK_BYTES >> 4):
                    parts.append(part)
            except ssl.SSLError as error:
                more = isinstance(error, ssl.SSLWantReadError)
        if parts:
            self._plain.sendall(b"".join(parts))
        return more

    def _send_all(self) -> None:
        try:
            while data := self._plain.recv(_CHUNK_BYTES):
                with self._lock:
                    self._tls.write(data)
                self._flush()
            with self._lock, suppress(ssl.SSLError):
                self._tls.unwrap()
            self._flush()
        except OSError:
            shut_down(self._plain, socket.SHUT_RD)
        shut_down(self._wire, socket.SHUT_WR)

    def _flush(self) -> None:
        with self._lock:
            data = memoryview(self._to_send.read())
        progress = time.monotonic()
        while data:
            try:
                data, progress = data[self._wire.send(data) :], time.monotonic()
            except TimeoutError:
                if self._abandoned() and time.monotonic() - progress > _LINGER_SECONDS:
                    raise

    def _abandoned(self) -> bool:
        """Whether the socket that was handed out has been closed."""
        poll = select.poll()
        poll.register(self._plain, select.POLLHUP)
        return bool(poll.poll(0))
