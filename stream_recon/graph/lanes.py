"""Work that keeps state: in order within each lane, and side by side among lanes."""

import contextvars
import threading
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future, ThreadPoolExecutor

from stream_recon.graph.jobs import CANCEL_POLL_SECONDS, JOB_THREAD, Job, Jobs
from stream_recon.model.feedback import raise_if_cancelled
from stream_recon.model.messages import Message

_Step = Future[tuple[list[Message], float]]
# Beyond one for each slot: the steps that keep the next lane's data coming while those wait.
_SPARE_STEPS = 2


class Lanes:
    """Steps run on threads of this process, and may wait for jobs. The stage must yield each step's job."""

    def __init__(self, jobs: Jobs) -> None:
        width = jobs.slots + _SPARE_STEPS
        self._threads = ThreadPoolExecutor(width, thread_name_prefix=JOB_THREAD)
        self._room = threading.Semaphore(width)
        self._last: dict[Hashable, Future[None]] = {}

    def submit(self, lane: Hashable, step: Callable[[], Iterable[Message]]) -> Job[list[Message]]:
        """Waits while too many steps are unfinished or have messages that were not yet taken."""
        while not self._room.acquire(timeout=CANCEL_POLL_SECONDS):
            raise_if_cancelled()
        future: _Step = Future()
        context = contextvars.copy_context()
        self._last[lane] = self._threads.submit(context.run, self._take, self._last.get(lane), step, future)
        # It limits itself: a long step must not fill the stage's queue with the short ones behind it.
        return Job(future, self._taken, most_bytes=0)

    def close(self) -> None:
        """Lets the threads go once the steps are done."""
        self._threads.shutdown(wait=False)

    def _take(self, previous: "Future[None] | None", step: Callable[[], Iterable[Message]], future: _Step) -> None:
        try:
            if previous:
                previous.result()
            messages = list(step())
        except BaseException as error:
            future.set_exception(error)
            raise
        if not messages:
            self._room.release()
        future.set_result((messages, 0.0))

    def _taken(self, messages: list[Message]) -> list[Message]:
        if messages:
            self._room.release()
        return messages
