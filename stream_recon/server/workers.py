"""Where sessions run: on threads of the server, or each in a process of its own."""

import os
import signal
import socket
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import NamedTuple

from stream_recon.graph.activity import BOARD_BYTES
from stream_recon.graph.cluster import import_dask, open_executor
from stream_recon.graph.registry import Plugin
from stream_recon.model.errors import CancelledError, ClusterError
from stream_recon.server.forker import Forker
from stream_recon.server.logs import logger
from stream_recon.server.reports import Line
from stream_recon.server.session import Facilities, Session
from stream_recon.server.sockets import reason
from stream_recon.server.warm_up import rehearse_after_fork

# For a session to clean up in, and then for the system to remove one that was killed.
_EXIT_SECONDS = 1.0
_KILL_SECONDS = 10.0
_REAP_SECONDS = 0.005


class Remains(NamedTuple):
    """How a worker ended, and its Activity's board."""

    how: str
    board: bytes = bytes(BOARD_BYTES)


class Worker(ABC):
    """One session, at the other end of `line`."""

    line: Line
    _remains: Remains | None = None

    def stop(self, at_once: bool = False) -> Remains:
        self._remains = self._remains or self._stop(at_once)
        return self._remains

    @abstractmethod
    def _stop(self, at_once: bool) -> Remains: ...


class _ThreadWorker(Worker):
    """One that hangs cannot be ended, and is left behind."""

    def __init__(self, kind: type[Session], facilities: Facilities, sources: list[socket.socket]) -> None:
        self.line, theirs = map(Line, socket.socketpair())
        self._session = kind(facilities, theirs, [source.dup() for source in sources])
        self._thread = threading.Thread(target=self._session.serve, name="stream-recon-session", daemon=True)
        self._thread.start()

    def _stop(self, at_once: bool) -> Remains:
        board = bytes(self._session.activity.board)
        self.line.close()
        self._thread.join(0 if at_once else _EXIT_SECONDS)
        return Remains("the scan's thread ended", board)


class _ProcessWorker(Worker):
    def __init__(self, forker: Forker) -> None:
        self._forker = forker
        ours, theirs = socket.socketpair()
        with ours, theirs:
            self._pid = forker.fork(theirs)
            self.line = Line(ours.dup())

    def takes(self, sources: list[socket.socket]) -> bool:
        try:
            socket.send_fds(self.line.socket, [b"!"], [source.fileno() for source in sources])
        except OSError:
            logger.warning("before it had a scan, %s", self.stop(at_once=True).how)
            return False
        return True

    def _stop(self, at_once: bool) -> Remains:
        kill_at = time.monotonic() + (0 if at_once else _EXIT_SECONDS)
        if not at_once:
            self.line.hang_up()
        try:
            while (now := time.monotonic()) < kill_at + _KILL_SECONDS:
                if ended := self._forker.reap(self._pid, kill=now >= kill_at):
                    return Remains(f"the scan's process {_describe_exit(ended.status)}", ended.board)
                time.sleep(_REAP_SECONDS)
        except OSError as error:
            return Remains(f"the scan's process was lost: {reason(error)}")
        finally:
            self.line.close()
        return Remains("the scan's process cannot be ended")


def _describe_exit(status: int) -> str:
    if status >= 0:
        return f"exited with status {status}"
    if status == -signal.SIGKILL:
        return "was killed (SIGKILL), perhaps for lack of memory"
    with suppress(ValueError):
        return f"crashed with {signal.Signals(-status).name} ({signal.strsignal(-status)})"
    return f"crashed with signal {-status}"


class Workers:
    """With `isolate` it keeps a process ready, which has its own connection to any cluster."""

    def __init__(
        self,
        kind: type[Session],
        facilities: Facilities,
        isolate: bool,
        scheduler: str | None,
        workers: int | None,
        plugins: Sequence[Plugin],
    ) -> None:
        clustered = scheduler is not None or workers is not None
        if facilities.executor and (isolate or clustered):
            raise ClusterError("an executor goes with neither a scheduler, workers nor isolate")
        self._kind, self._facilities, self._plugins = kind, facilities, plugins
        self._forker: Forker | None = None
        self._spare: _ProcessWorker | None = None
        self._lock, self._replenishing = threading.Lock(), threading.Lock()
        with ExitStack() as stack:
            # First, since a cluster's threads and sockets would not survive a fork.
            if isolate and hasattr(os, "fork"):
                if clustered:
                    import_dask()
                self._forker = stack.enter_context(closing(Forker(self._be_child)))
            if cluster := stack.enter_context(open_executor(scheduler, workers, plugins)):
                self._facilities = replace(facilities, executor=cluster)
            self._address = cluster.address if cluster else None
            self.replenish()
            self._resources = stack.pop_all()

    def start(self, sources: list[socket.socket]) -> Worker:
        with self._lock:
            spare, self._spare = self._spare, None
        if spare and spare.takes(sources):
            return spare
        if self._forker:
            try:
                if (worker := self._fork(self._forker)).takes(sources):
                    return worker
            except OSError as error:
                # A scan cannot be repeated, so it is better to take the risk.
                logger.error("a scan runs in the server's own process, for want of another: %s", reason(error))
        return _ThreadWorker(self._kind, self._facilities, sources)

    def replenish(self) -> None:
        """Between scans, so that forking falls into none. A scan that comes meanwhile does not wait for it."""
        if self._forker and self._replenishing.acquire(blocking=False):
            with ExitStack() as stack, suppress(OSError):
                stack.callback(self._replenishing.release)
                if not self._spare:
                    spare = self._fork(self._forker, has_time=True)
                    with self._lock:
                        self._spare = spare

    def close(self) -> None:
        self._resources.close()
        with self._replenishing, self._lock:
            if self._spare:
                self._spare.line.close()

    def _fork(self, forker: Forker, has_time: bool = False) -> _ProcessWorker:
        worker = _ProcessWorker(forker)
        with suppress(CancelledError):
            worker.line.send((self._address, has_time))
            if worker.line.receive():
                return worker
        raise ChildProcessError(worker.stop().how)

    def _be_child(self, end: socket.socket, board: memoryview) -> None:
        line = Line(end)
        address, has_time = line.receive() or (None, False)
        if has_time:
            rehearse_after_fork()
        with open_executor(address, None, self._plugins, must_answer=False) as cluster, suppress(CancelledError):
            line.send("ready")
            sources = [socket.socket(fileno=descriptor) for descriptor in socket.recv_fds(end, 1, 2)[1]]
            for source in sources:
                source.set_inheritable(False)
            if sources:
                self._kind(replace(self._facilities, executor=cluster), line, sources, board).serve()
