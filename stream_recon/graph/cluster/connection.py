"""The link to a scheduler. Nothing here waits for ever, and every failure names its cause."""

import asyncio
import concurrent.futures
import logging
import math
import os
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Awaitable, Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import dask
import distributed
from distributed.versions import VersionMismatchWarning

from stream_recon.graph.cluster.loop import Loop
from stream_recon.graph.cluster.packing import Packet
from stream_recon.graph.cluster.task import entry_point
from stream_recon.graph.jobs import CANCEL_POLL_SECONDS
from stream_recon.model.errors import CancelledError, ClusterError, describe
from stream_recon.model.feedback import checkpoint

TIMEOUT_VARIABLE = "STREAM_RECON_CLUSTER_TIMEOUT"
_USUAL_TIMEOUT = 15.0
# In timeouts. A scheduler that is passing on large frames, or a worker that is importing, is slow to answer.
_BUSY = 4
_CLOSE_SECONDS = 1.0
_CENSUS_SECONDS = 0.5


@contextmanager
def quiet_dask() -> Iterator[None]:
    """Dask logs tracebacks for what we report in a sentence, and warns of tasks as large as a frame."""
    with ExitStack() as stack:
        stack.enter_context(dask.config.set({"distributed.admin.large-graph-warning-threshold": "1 PB"}))
        for name in ("distributed", "distributed.client", "tornado.application"):
            logger = logging.getLogger(name)
            stack.callback(logger.setLevel, logger.level)
            logger.setLevel(logging.CRITICAL + 1)
        yield


def _timeout() -> float:
    text = os.environ.get(TIMEOUT_VARIABLE) or _USUAL_TIMEOUT
    with suppress(ValueError):
        if 0 < float(text) < math.inf:
            return float(text)
    raise ClusterError(f"{TIMEOUT_VARIABLE} must be a positive number of seconds, not {text!r}")


class Connection:
    """`slots` counts the workers' threads. A scheduler that was lost is looked for again when it is next needed."""

    def __init__(self, address: str) -> None:
        self.slots = 0
        self.address = address
        self._timeout = _timeout()
        self._entry = entry_point()
        self._connecting, self._counting = threading.Lock(), threading.Lock()
        self._closed = False
        self._counted_at = self._had_workers_at = -math.inf
        self._client: Any = None
        self._loop = Loop()

    def connected(self) -> Any:
        with self._connecting:
            if self._closed:
                raise ClusterError("the cluster's executor has been closed")
            if not self._client or self._client.status != "running":
                try:
                    self._connect()
                    self._admit(self._client)
                except BaseException:
                    self._disconnect()
                    raise
            return self._client

    def close(self) -> None:
        self._closed = True
        self._disconnect()
        self._loop.close()

    def share(self, packet: Packet) -> Any:
        """A stand-in for a packet that many tasks need, which each worker then fetches only once."""
        return self._submit(list, packet)

    def start(self, function: Any, arguments: Packet) -> Any:
        """The scheduler keeps the task's input, and so can give it to another worker if the first one dies."""
        return self._submit(self._entry, function, arguments)

    def result(self, task: Any) -> Packet:
        try:
            result = self._wait(task.client, lambda: task, lambda: self._check_workers(task.client))
        except distributed.KilledWorker as error:
            raise ClusterError(
                f"{error.allowed_failures + 1} workers died in turn while they ran the same job; "
                "it may need more memory than they have, or crash them"
            ) from error
        if isinstance(result, str):
            raise ClusterError(f"a worker {result}")
        return result

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # Without `fifo_timeout`, tasks that come close together may run in any order, but we wait for the oldest.
        key = f"stream_recon-{uuid.uuid4().hex}"
        return self.connected().submit(function, *arguments, key=key, fifo_timeout="0 ms")

    def _connect(self) -> None:
        def start() -> Any:
            # Dask's own timeout misses a peer that accepts the connection and says nothing.
            self._client = distributed.Client(self.address, asynchronous=True, set_as_default=False)
            return asyncio.wait_for(self._client, self._timeout)

        self._disconnect()
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", VersionMismatchWarning)
                self._loop.wait(start, checkpoint)
        except CancelledError:
            raise
        except Exception as error:
            silent = isinstance(error, asyncio.TimeoutError) or "Timed out" in str(error)
            reason = f"no answer in {self._timeout:g} s" if silent else describe(error)
            reason += "; an address is like tcp://HOST:8786" if isinstance(error, ValueError) else ""
            raise ClusterError(f"cannot reach a Dask scheduler at {self.address}: {reason}") from error

    def _disconnect(self) -> None:
        client, self._client = self._client, None
        if client:
            with suppress(Exception):
                self._loop.wait(lambda: asyncio.wait_for(client.close(), _CLOSE_SECONDS), lambda: None)

    def _admit(self, client: Any) -> None:
        """Wait for a first worker, and have all that are there import the package."""
        deadline = time.monotonic() + self._timeout
        while not self._count(client):
            if time.monotonic() > deadline:
                raise ClusterError(f"the scheduler at {self.address} has no workers (waited {self._timeout:g} s)")
            time.sleep(CANCEL_POLL_SECONDS)
        versions = self._ask(client, client.get_versions)
        for name, machine in {"the scheduler": versions["scheduler"], **versions["workers"]}.items():
            theirs, ours = machine["host"]["python"].split(".")[:2], [str(part) for part in sys.version_info[:2]]
            if theirs != ours:
                raise ClusterError(f"{name} has Python {'.'.join(theirs)}, but this is {'.'.join(ours)}")
        for name, problem in self._ask(client, lambda: client.run(self._entry, on_error="ignore")).items():
            if problem:
                raise ClusterError(f"the worker {name} {problem}")

    def _count(self, client: Any) -> int:
        self.slots = sum(self._ask(client, client.nthreads).values())
        now = time.monotonic()
        # After a pause, nobody knows for how long there have been no workers.
        if self.slots or now - self._counted_at > self._timeout + _CENSUS_SECONDS * 2:
            self._had_workers_at = now
        self._counted_at = now
        return self.slots

    def _check_workers(self, client: Any) -> None:
        """One waiting thread at a time asks the scheduler, for all of them."""
        if time.monotonic() - self._counted_at > _CENSUS_SECONDS and self._counting.acquire(blocking=False):
            try:
                if not self._count(client) and self._counted_at - self._had_workers_at > self._timeout:
                    raise ClusterError(
                        f"all workers of {self.address} are gone, and none came in {self._timeout:g} s; "
                        "if a job killed them, it may need more memory than they have"
                    )
            finally:
                self._counting.release()

    def _ask(self, client: Any, request: Callable[[], Awaitable[Any]]) -> Any:
        seconds = _BUSY * self._timeout
        try:
            return self._wait(client, lambda: asyncio.wait_for(request(), seconds), lambda: None)
        except ClusterError as error:
            if isinstance(error.__cause__, asyncio.TimeoutError):
                raise ClusterError(f"the cluster at {self.address} has not answered for {seconds:g} s") from error
            raise

    def _wait(self, client: Any, request: Callable[[], Awaitable[Any]], also_check: Callable[[], None]) -> Any:
        def check() -> None:
            checkpoint()
            if self._closed or client.status != "running":
                raise ConnectionError
            also_check()

        try:
            return self._loop.wait(request, check)
        except (OSError, asyncio.TimeoutError, concurrent.futures.CancelledError) as error:
            raise ClusterError(f"the connection to the scheduler at {self.address} was lost") from error
