"""The TCP server."""

import itertools
import socket
import socketserver
import threading
import time
from collections.abc import Iterable
from concurrent.futures import Executor
from pathlib import Path
from typing import Any

from stream_recon.formats.noise_store import NoiseStore
from stream_recon.graph.loading import DEFAULT_PIPELINE, load_pipeline
from stream_recon.graph.plan import make_plan
from stream_recon.graph.registry import Plugin, Registry
from stream_recon.graph.trust import Trust
from stream_recon.model.errors import PipelineError, ProtocolError
from stream_recon.server import defaults
from stream_recon.server.connection import Connection, Facilities, logger
from stream_recon.server.requests import Planner
from stream_recon.server.sockets import reason
from stream_recon.server.warm_up import rehearse
from stream_recon.stages.memory import Budget, parse_size

_POLL_SECONDS = 0.05
_FAREWELL_SECONDS = 2.0


class _Listener(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True
    request_queue_size = 64


class Server:
    """Reconstructs each connection's scan on threads of its own. Once made, it is warm and listens.

    As a context manager it serves in the background. `pipeline` is for clients that name none. A client can name
    only the registered stages and the pipelines that are shipped, come with a plugin or lie in `pipeline_folders`,
    and these may import, start or connect to only what `trust` allows. All scans share `memory`, in bytes or as
    text like '8G'. Their heavy work goes to `executor`, which stays the caller's to close; by default to threads.
    """

    connection_class: type[Connection] = Connection

    def __init__(
        self,
        host: str = defaults.HOST,
        port: int = defaults.PORT,
        *,
        pipeline: str | Path = DEFAULT_PIPELINE,
        plugins: Iterable[Plugin] = (),
        pipeline_folders: Iterable[Path] = (),
        idle_seconds: float = defaults.IDLE_SECONDS,
        trust: Trust | None = None,
        noise_store: NoiseStore | None = None,
        memory: int | str | None = None,
        executor: Executor | None = None,
    ) -> None:
        folders = [Path(folder) for folder in pipeline_folders]
        for folder in folders:
            if not folder.is_dir():
                raise PipelineError(f"the pipeline folder {folder} does not exist")
        registry = Registry(plugins, folders)
        for problem in registry.problems:
            logger.warning("%s", problem)
        planner = Planner(registry, make_plan(load_pipeline(pipeline, registry), registry), trust or Trust())
        budget = Budget(None if memory is None else parse_size(memory))
        self._facilities = Facilities(planner, noise_store or NoiseStore(), budget, executor, idle_seconds)
        rehearse()
        planner.prepare()
        self._numbers = itertools.count(1)
        self._connections: set[Connection] = set()
        self._listener = _Listener((host, port), self._handle, bind_and_activate=False)
        try:
            if ":" in host:
                self._listener.socket.close()
                self._listener.socket = socket.socket(socket.AF_INET6)
            self._listener.server_bind()
            self._listener.server_activate()
        except (OSError, OverflowError, UnicodeError, TypeError) as error:
            self._listener.server_close()
            cause = reason(error) if isinstance(error, OSError) else error
            raise ProtocolError(f"cannot listen on {host}:{port}: {cause}") from error

    @property
    def port(self) -> int:
        return int(self._listener.server_address[1])

    def serve_forever(self) -> None:
        try:
            self._listener.serve_forever(_POLL_SECONDS)
        finally:
            self._listener.server_close()
            for connection in list(self._connections):
                connection.abort("the server is shutting down")
            deadline = time.monotonic() + _FAREWELL_SECONDS
            while self._connections and time.monotonic() < deadline:
                time.sleep(0.01)

    def __enter__(self) -> "Server":
        self._thread = threading.Thread(target=self.serve_forever, name="stream-recon-server", daemon=True)
        self._thread.start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._listener.shutdown()
        self._thread.join()

    def _handle(self, client: socket.socket, address: tuple[Any, ...], _: object) -> Any:
        name = f"scan {next(self._numbers)} from {address[0]}"
        connection = self.connection_class(client, name, self._facilities)
        self._connections.add(connection)
        try:
            connection.serve()
        finally:
            self._connections.discard(connection)
