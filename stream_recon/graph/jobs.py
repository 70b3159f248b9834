"""Heavy work that a stage hands to the run's executor."""

import functools
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, wait
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar, cast

from stream_recon.model.feedback import Watcher, checkpoint, raise_if_cancelled, watched_by
from stream_recon.numerics.threads import core_count

_T = TypeVar("_T")
_U = TypeVar("_U")
JOB_THREAD = "stream-recon-job"
CANCEL_POLL_SECONDS = 0.05
# A stage's queue has 8 MiB for each slot, so there is a job for every worker, and a few on their way.
_SENT_JOB_BYTES = 6 << 20


class Cluster(Executor, ABC):
    """An executor whose workers are other processes."""

    @property
    @abstractmethod
    def slots(self) -> int:
        """How many jobs the workers can run at once."""

    @abstractmethod
    def send(self, function: Callable[..., _T], *arguments: Any) -> "Future[_T] | None":
        """Start the call on a worker, where the caller's watcher can cancel it. None if it has to stay here."""

    @abstractmethod
    def keep(self, function: Callable[..., _T], *arguments: Any) -> "Future[_T]":
        """Start the call in this process. The planes that it solves go to the workers."""

    def submit(self, fn: Callable[..., _T], /, *args: Any, **kwargs: Any) -> "Future[_T]":
        function = functools.partial(fn, **kwargs)
        return self.send(function, *args) or self.keep(function, *args)


def slots_of(executor: Executor) -> int:
    """How many jobs are worth having under way."""
    return executor.slots + 1 if isinstance(executor, Cluster) else core_count()


@dataclass
class Timing:
    """What a stage has done: the messages it took, and the seconds spent in the stage itself and in its jobs."""

    messages: int = 0
    stage_seconds: float = 0.0
    job_seconds: float = 0.0

    @property
    def seconds(self) -> float:
        return self.stage_seconds + self.job_seconds


@dataclass(frozen=True)
class Job(Generic[_T]):
    """A result that is being computed. In its stage's queue it counts as its input does, up to `most_bytes`."""

    future: "Future[tuple[Any, float]]"
    convert: Callable[[Any], _T]
    most_bytes: int | None = None

    def queued_bytes(self, input_bytes: int) -> int:
        return input_bytes if self.most_bytes is None else min(input_bytes, self.most_bytes)

    def result(self) -> _T:
        while not wait([self.future], CANCEL_POLL_SECONDS).done:
            raise_if_cancelled()
        return self.convert(self.future.result()[0])

    def outputs(self) -> Iterable[Any]:
        """The result as messages: a job gives one, a list, or an iterator that yields them as they come."""
        result = self.result()
        return result if isinstance(result, list | Iterator) else [result]

    def then(self, function: Callable[[_T], _U]) -> "Job[_U]":
        """A job for `function` of this one's result. It runs on the thread that waits, so keep it light."""
        return replace(cast("Job[_U]", self), convert=lambda value: function(self.convert(value)))


class Jobs:
    """Submits one stage's work, and accounts for its time."""

    def __init__(
        self, executor: Executor, watcher: Watcher, timing: Timing, at_work: AbstractContextManager[None] | None = None
    ) -> None:
        self._at_work = at_work or nullcontext()
        self._executor = executor
        self._watcher = watcher
        self._timing = timing

    @property
    def slots(self) -> int:
        return slots_of(self._executor)

    def submit(self, function: Callable[..., _T], *arguments: Any) -> Job[_T]:
        """On a cluster, `function` gets copies of its arguments: it must return all that it has to say."""
        executor, sent = self._executor, None
        if isinstance(executor, Cluster):
            with watched_by(self._watcher):
                sent = executor.send(_timed, None, _whole, function, *arguments)
        start = executor.keep if isinstance(executor, Cluster) else executor.submit
        future = sent or start(self._work, function, *arguments)
        future.add_done_callback(self._account)
        return Job(future, lambda value: value, _SENT_JOB_BYTES if sent else None)

    def _work(self, function: Callable[..., _T], *arguments: Any) -> tuple[_T, float]:
        with self._at_work:
            return _timed(self._watcher, function, *arguments)

    def _account(self, future: "Future[tuple[Any, float]]") -> None:
        if not future.cancelled() and future.exception() is None:
            self._timing.job_seconds += future.result()[1]


def _whole(function: Callable[..., Any], *arguments: Any) -> Any:
    result = function(*arguments)
    return list(result) if isinstance(result, Iterator) else result


def _timed(watcher: Watcher | None, function: Callable[..., _T], *arguments: Any) -> tuple[_T, float]:
    began = time.perf_counter()
    with watched_by(watcher) if watcher else nullcontext():
        checkpoint()
        return function(*arguments), time.perf_counter() - began
