"""Heavy work that a stage hands to the run's executor."""

import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Executor, Future, wait
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from stream_recon.model.feedback import Watcher, checkpoint, watched_by

_T = TypeVar("_T")
_U = TypeVar("_U")
_CANCEL_POLL_SECONDS = 0.05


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
    """A result that is being computed."""

    future: "Future[tuple[Any, float]]"
    convert: Callable[[Any], _T]

    def result(self) -> _T:
        while not wait([self.future], _CANCEL_POLL_SECONDS).done:
            checkpoint()
        return self.convert(self.future.result()[0])

    def outputs(self) -> Iterable[Any]:
        """The result as messages: a job gives one, a list, or an iterator that yields them as they come."""
        result = self.result()
        return result if isinstance(result, list | Iterator) else [result]

    def then(self, function: Callable[[_T], _U]) -> "Job[_U]":
        """A job for `function` of this one's result. It runs on the thread that waits, so keep it light."""
        return Job(self.future, lambda value: function(self.convert(value)))


class Jobs:
    """Submits one stage's work, and accounts for its time."""

    def __init__(self, executor: Executor, watcher: Watcher, timing: Timing) -> None:
        self._executor = executor
        self._watcher = watcher
        self._timing = timing

    def submit(self, function: Callable[..., _T], *arguments: Any) -> Job[_T]:
        future = self._executor.submit(_timed, self._watcher, function, *arguments)
        future.add_done_callback(self._account)
        return Job(future, lambda value: value)

    def _account(self, future: "Future[tuple[Any, float]]") -> None:
        if not future.cancelled() and future.exception() is None:
            self._timing.job_seconds += future.result()[1]


def _timed(watcher: Watcher, function: Callable[..., _T], *arguments: Any) -> tuple[_T, float]:
    began = time.perf_counter()
    with watched_by(watcher):
        checkpoint()
        return function(*arguments), time.perf_counter() - began
