"""The listening socket."""

import socket
import socketserver
import threading
from collections.abc import Callable
from typing import Any

from stream_recon.model.errors import ProtocolError
from stream_recon.server.sockets import reason


class Acceptor(socketserver.ThreadingTCPServer):
    """Calls `handle` on a thread for each client, and hangs up on those beyond `most_threads`."""

    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64
    timeout = 0.05

    def __init__(
        self, host: str, port: int, handle: Callable[[socket.socket, tuple[Any, ...]], None], most_threads: int
    ) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self._handle = handle
        self._threads_left = threading.Semaphore(most_threads)
        try:
            super().__init__((host, port), socketserver.BaseRequestHandler)
        except (OSError, OverflowError, UnicodeError, TypeError) as error:
            cause = reason(error) if isinstance(error, OSError) else error
            raise ProtocolError(f"cannot listen on {host}:{port}: {cause}") from error

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self._threads_left.acquire(blocking=False)

    def finish_request(self, request: Any, client_address: Any) -> None:
        try:
            self._handle(request, client_address)
        finally:
            self._threads_left.release()
