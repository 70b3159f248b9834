"""The TCP server."""

import itertools
import logging
import signal
import socket
import threading
import time
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stream_recon.formats.noise_store import NoiseStore
from stream_recon.graph.loading import DEFAULT_PIPELINE
from stream_recon.graph.registry import Plugin
from stream_recon.graph.trust import Trust
from stream_recon.model.errors import ProtocolError
from stream_recon.server import defaults
from stream_recon.server.acceptor import Acceptor
from stream_recon.server.access import Access
from stream_recon.server.connection import Connection, Services
from stream_recon.server.logs import ScanLog, logger
from stream_recon.server.requests import Planner
from stream_recon.server.session import Facilities, Session
from stream_recon.server.warm_up import rehearse
from stream_recon.server.workers import Workers
from stream_recon.stages.memory import Budget

if TYPE_CHECKING:
    from stream_recon.server.monitor import Monitor
    from stream_recon.server.recorder import Recorder

_POLL_SECONDS = 0.01
_FAREWELL_SECONDS = 2.0
# Threads for clients that are being admitted or refused. Beyond these, a client is not even told.
_THREADS_AT_THE_DOOR = 256


class Server:
    """Reconstructs each connection's scan. Once made, it is warm and listens.

    As a context manager it serves in the background. `pipeline` is for clients that name none, and `fallback` for
    pipelines that name none. A client can name only the registered stages and the pipelines that are shipped, come
    with a plugin or lie in `pipeline_folders`, and these may import, start or connect to only what `trust` allows.
    All scans share `memory`, in bytes or as text like '8G'. Their heavy work goes to threads, to the Dask cluster of
    `scheduler` or of `workers` new processes, or to `executor`, which stays the caller's to close.

    With `isolate`, each scan has a process of its own where the system can fork, and sees the program as it was when
    the server was made. Make such a server before starting other threads.
    """

    session_class: type[Session] = Session

    def __init__(
        self,
        host: str = defaults.HOST,
        port: int = defaults.PORT,
        *,
        pipeline: str | Path = DEFAULT_PIPELINE,
        fallback: str | Path | None = None,
        plugins: Iterable[Plugin] = (),
        pipeline_folders: Iterable[Path] = (),
        idle_seconds: float = defaults.IDLE_SECONDS,
        stall_seconds: float = defaults.STALL_SECONDS,
        drain_seconds: float = defaults.DRAIN_SECONDS,
        max_connections: int = defaults.MAX_CONNECTIONS,
        isolate: bool = False,
        trust: Trust | None = None,
        noise_store: NoiseStore | None = None,
        memory: int | str | None = None,
        executor: Executor | None = None,
        scheduler: str | None = None,
        workers: int | None = None,
        recorder: "Recorder | None" = None,
        access: Access | None = None,
        monitor: "Monitor | None" = None,
    ) -> None:
        self._access, self._monitor = access or Access(), monitor
        self._access.check_listening(host)
        plugins = list(plugins)
        planner = Planner.of(pipeline, fallback, plugins, pipeline_folders, trust or Trust())
        budget = Budget(memory)
        noise = noise_store or NoiseStore()
        facilities = Facilities(planner, noise, budget.nbytes, idle_seconds, stall_seconds, bool(recorder), executor)
        rehearse()
        planner.prepare()
        with ExitStack() as stack:
            self._workers = Workers(self.session_class, facilities, isolate, scheduler, workers, plugins)
            stack.enter_context(closing(self._workers))
            self._acceptor = Acceptor(host, port, self._handle, max_connections + _THREADS_AT_THE_DOOR)
            stack.pop_all()
        notice = self.session_class.notice
        self._services = Services(self._workers.start, notice, budget, recorder, idle_seconds, stall_seconds)
        self._drain_seconds, self._max_connections = drain_seconds, max_connections
        self._numbers = itertools.count(1)
        self._connections: set[Connection] = set()
        self._lock = threading.Lock()
        self.draining = self._aborting = False

    @property
    def port(self) -> int:
        return int(self._acceptor.server_address[1])

    @property
    def scans(self) -> int:
        """The connections being served."""
        return len(self._connections)

    def drain(self) -> None:
        """Stop accepting, and give the running scans `drain_seconds` to end. It does not wait."""
        self.draining = True

    def serve_forever(self) -> None:
        with closing(self._workers):
            try:
                if self._monitor:
                    self._monitor.listening()
                while not (self.draining or self._aborting):
                    self._acceptor.handle_request()
            except BaseException:
                self._aborting = True
                raise
            finally:
                self._acceptor.server_close()
                self._end_scans()

    def serve_until_signalled(self) -> None:
        """On the main thread. SIGTERM drains; a second one, or Ctrl-C, ends the running scans with an error."""

        def stop(number: int, _: object) -> None:
            self._aborting = self.draining or number == signal.SIGINT
            self.drain()

        with ExitStack() as stack:
            for number in (signal.SIGTERM, signal.SIGINT):
                stack.callback(signal.signal, number, signal.signal(number, stop))
            self.serve_forever()

    def __enter__(self) -> "Server":
        self._thread = threading.Thread(target=self.serve_forever, name="stream-recon-server", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._aborting = not self.draining
        self._thread.join()

    def _end_scans(self) -> None:
        if self._monitor:
            self._monitor.draining()
        if self._connections and not self._aborting:
            logger.info("waiting up to %g s for %d running scans", self._drain_seconds, self.scans)
        self._wait(self._drain_seconds, lambda: self._aborting or not any(c.has_begun for c in self._current()))
        self._aborting = True
        for connection in self._current():
            connection.abort("the server is shutting down")
        self._wait(_FAREWELL_SECONDS, lambda: not self._connections)
        for connection in self._current():
            connection.drop()
        self._wait(_FAREWELL_SECONDS, lambda: not self._connections)

    def _current(self) -> list[Connection]:
        with self._lock:
            return list(self._connections)

    @staticmethod
    def _wait(seconds: float, is_over: Callable[[], bool]) -> None:
        deadline = time.monotonic() + seconds
        while not is_over() and time.monotonic() < deadline:
            time.sleep(_POLL_SECONDS)

    def _handle(self, peer: socket.socket, address: tuple[Any, ...]) -> None:
        log = ScanLog(f"scan {next(self._numbers)} from {address[0]}")
        try:
            client = self._access.admit(peer, address)
        except ProtocolError as error:
            log.write(logging.WARNING, f"refused: {error}", outcome="refused")
            if self._monitor:
                self._monitor.refused("access")
            return
        with client:
            with self._lock:
                refusal = self._refusal()
                connection = Connection(client, log, self._services, refusal)
                if not refusal:
                    self._connections.add(connection)
            try:
                connection.serve(self._monitor)
            finally:
                with self._lock:
                    self._connections.discard(connection)
        self._workers.replenish()

    def _refusal(self) -> str:
        if self._aborting:
            return "the server is shutting down"
        if self.scans >= self._max_connections:
            return f"the server already has {self.scans} connections, its limit; --max-connections raises it"
        return ""
