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

from stream_recon.graph.cluster.packing import Packet
from stream_recon.graph.cluster.task import entry_point
from stream_recon.model.errors import ClusterError, describe
from stream_recon.model.feedback import checkpoint

TIMEOUT_VARIABLE = "STREAM_RECON_CLUSTER_TIMEOUT"
_USUAL_TIMEOUT = 15.0
# In timeouts. A scheduler that is passing on large frames, or a worker that is importing, is slow to answer.
_BUSY = 4
_POLL_SECONDS = 0.05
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
        self._address = address
        self._timeout = _timeout()
        self._entry = entry_point()
        self._lock = threading.Lock()
        self._closed = False
        self._counted_at = self._had_workers_at = -math.inf
        self._client = self._connect()

    def close(self) -> None:
        self._closed = True
        _close(self._client)

    def share(self, packet: Packet) -> Any:
        """A stand-in for a packet that many tasks need, which each worker then fetches only once."""
        return self._submit(list, packet)

    def start(self, function: Any, arguments: Packet) -> Any:
        """The scheduler keeps the task's input, and so can give it to another worker if the first one dies."""
        return self._submit(self._entry, function, arguments)

    def result(self, task: Any) -> Packet:
        async def fetch() -> Any:
            try:
                return await task
            except asyncio.CancelledError as error:
                raise self._lost() from error

        try:
            result = self._wait(task.client, fetch, math.inf, self._check_workers)
        except distributed.KilledWorker as error:
            raise ClusterError(
                f"{error.allowed_failures + 1} workers died in turn while they ran the same job; "
                "it may need more memory than they have, or crash them"
            ) from error
        if isinstance(result, str):
            raise ClusterError(f"a worker {result}")
        return result

    def _submit(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with self._lock:
            if self._closed:
                raise ClusterError("the cluster's executor has been closed")
            if self._client.status != "running":
                _close(self._client)
                self._client = self._connect()
            if time.monotonic() - self._counted_at > self._timeout:
                self._had_workers_at = time.monotonic()  # nobody has looked for a while
        # Waiting tasks go by their age; one that was dropped and wanted again would otherwise stay cancelled.
        return self._client.submit(function, *arguments, key=f"stream_recon-{uuid.uuid4().hex}", fifo_timeout="0 ms")

    def _connect(self) -> Any:
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", VersionMismatchWarning)
                client = distributed.Client(self._address, timeout=self._timeout, set_as_default=False)
        except Exception as error:
            silent = isinstance(error, TimeoutError | asyncio.TimeoutError) or "Timed out" in str(error)
            reason = f"no answer in {self._timeout:g} s" if silent else describe(error)
            raise ClusterError(f"cannot reach a Dask scheduler at {self._address}: {reason}") from error
        try:
            self._admit(client)
        except BaseException:
            _close(client)
            raise
        return client

    def _admit(self, client: Any) -> None:
        """Wait for a first worker, and have all that are there import the package."""
        deadline = time.monotonic() + self._timeout
        while not self._count(client):
            if time.monotonic() > deadline:
                raise ClusterError(f"the scheduler at {self._address} has no workers (waited {self._timeout:g} s)")
            time.sleep(_POLL_SECONDS)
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
        self._counted_at = time.monotonic()
        if self.slots:
            self._had_workers_at = self._counted_at
        return self.slots

    def _check_workers(self, client: Any) -> None:
        """One waiting thread at a time asks the scheduler, for all of them."""
        if time.monotonic() - self._counted_at > _CENSUS_SECONDS and self._lock.acquire(blocking=False):
            try:
                self._count(client)
            finally:
                self._lock.release()
        if not self.slots and time.monotonic() - self._had_workers_at > self._timeout:
            raise ClusterError(
                f"all workers of {self._address} are gone, and none came in {self._timeout:g} s; "
                "if a job killed them, it may need more memory than they have"
            )

    def _ask(self, client: Any, request: Callable[[], Awaitable[Any]]) -> Any:
        return self._wait(client, request, _BUSY * self._timeout, lambda client: None)

    def _wait(
        self, client: Any, request: Callable[[], Awaitable[Any]], seconds: float, check: Callable[[Any], None]
    ) -> Any:
        """On its own event loop, the client's methods are asynchronous, and so can be given up."""

        async def call() -> Any:
            return await request()

        if client.status != "running":
            raise self._lost()
        deadline = time.monotonic() + seconds
        pending = asyncio.run_coroutine_threadsafe(call(), client.loop.asyncio_loop)
        try:
            while not concurrent.futures.wait([pending], _POLL_SECONDS).done:
                checkpoint()
                if client.status != "running":
                    raise self._lost()
                if time.monotonic() > deadline:
                    raise ClusterError(f"the cluster at {self._address} has not answered for {seconds:g} s")
                check(client)
            return pending.result()
        except (OSError, concurrent.futures.CancelledError) as error:
            raise self._lost() from error
        finally:
            pending.cancel()

    def _lost(self) -> ClusterError:
        return ClusterError(f"the connection to the scheduler at {self._address} was lost")


def _close(client: Any) -> None:
    with suppress(Exception):
        client.close(timeout=2)
