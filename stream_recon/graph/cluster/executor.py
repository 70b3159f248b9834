"""Deciding where a job runs: a 2D frame's on a worker; a volume's here, with its planes on the workers."""

import contextvars
import itertools
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from logging import getLogger
from typing import Any, TypeVar

from stream_recon.graph.cluster.connection import Connection
from stream_recon.graph.cluster.packing import HoldsVolumeError, Packet, pack_call, unpack_result
from stream_recon.graph.cluster.task import Outcome
from stream_recon.graph.jobs import JOB_THREAD, Cluster
from stream_recon.model.errors import ClusterError, describe
from stream_recon.model.feedback import checkpoint
from stream_recon.numerics.planes import planes_mapped_by
from stream_recon.numerics.threads import core_count, map_blocks

_T = TypeVar("_T")
# Threads that only wait for a worker. They are started as needed, and the runner's queues limit the need.
_MOST_WAITERS = 4096
_PLANES_PER_SLOT = 3
_SHARED_FROM_BYTES = 1 << 20
_SIDE_EFFECTS = "the function changes variables outside itself"


class DaskExecutor(Cluster):
    def __init__(self, connection: Connection) -> None:
        self.address = connection.address
        self._connection = connection
        self._here = ThreadPoolExecutor(core_count(), thread_name_prefix=JOB_THREAD)
        self._waiters = ThreadPoolExecutor(_MOST_WAITERS, thread_name_prefix="stream-recon-waiter")
        self._told: set[str] = set()

    @property
    def slots(self) -> int:
        return max(self._connection.slots, 1)

    def send(self, function: Callable[..., _T], *arguments: Any) -> "Future[_T] | None":
        try:
            (code, _), (data, shared) = pack_call(function, volumes=False), pack_call(arguments, volumes=False)
        except HoldsVolumeError:
            return None
        except Exception as error:
            self._tell("jobs", describe(error))
            return None

        def call() -> _T:
            checkpoint()
            outcome = self._outcome(self._connection.start(code, data), shared)
            if outcome.side_effects:
                self._tell("jobs", _SIDE_EFFECTS)
                return function(*arguments)
            return outcome.replay()

        return self._waiters.submit(contextvars.copy_context().run, call)

    def keep(self, function: Callable[..., _T], *arguments: Any) -> "Future[_T]":
        def call() -> _T:
            with planes_mapped_by(self._map):
                return function(*arguments)

        return self._here.submit(call)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        for pool in (self._here, self._waiters):
            pool.shutdown(wait, cancel_futures=cancel_futures)

    def _outcome(self, task: Any, shared: list[object]) -> Outcome:
        try:
            packet = self._connection.result(task)
        finally:
            task.release()
        try:
            return unpack_result(packet, shared)
        except Exception as error:
            raise ClusterError(f"a worker's result cannot be read here: {describe(error)}") from error

    def _map(self, function: Callable[..., _T], calls: Iterable[tuple[Any, ...]]) -> Iterator[_T]:
        """In order, and only a few planes for each worker ahead of the caller."""
        remaining = iter(calls)
        unsent: deque[tuple[Any, ...]] = deque()
        ahead: deque[tuple[Any, list[object]]] = deque()
        code: Any = None
        try:
            while True:
                for arguments in itertools.islice(remaining, max(_PLANES_PER_SLOT * self.slots - len(ahead), 0)):
                    checkpoint()
                    unsent.append(arguments)
                    try:
                        packed, (data, shared) = code or pack_call(function)[0], pack_call(arguments)
                    except Exception as error:
                        raise _StaysHereError(describe(error)) from error
                    code = code or self._shared_if_large(packed)
                    ahead.append((self._connection.start(code, data), shared))
                if not ahead:
                    return
                outcome = self._outcome(*ahead.popleft())
                if outcome.side_effects:
                    raise _StaysHereError(_SIDE_EFFECTS)
                unsent.popleft()
                yield outcome.replay()
        except _StaysHereError as reason:
            self._tell("planes", str(reason))
        finally:
            for task, _ in ahead:
                task.release()
        yield from map_blocks(lambda arguments: function(*arguments), itertools.chain(unsent, remaining))

    def _shared_if_large(self, packet: Packet) -> Any:
        return self._connection.share(packet) if sum(part.size for part in packet) > _SHARED_FROM_BYTES else packet

    def _tell(self, work: str, reason: str) -> None:
        text = f"some {work} run here, since they cannot be sent to the cluster: {reason}"
        if text not in self._told:
            self._told.add(text)
            getLogger("stream_recon").warning("%s", text)


class _StaysHereError(Exception):
    """Why the rest of a volume's planes cannot go to the workers."""
