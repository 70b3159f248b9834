"""Running a plan on a scan."""

import functools
import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import suppress
from typing import Any

from stream_recon.graph.activity import Activity, AtWork
from stream_recon.graph.channel import Channel
from stream_recon.graph.contracts import Context
from stream_recon.graph.description import SOURCE
from stream_recon.graph.inbox import End, Inbox
from stream_recon.graph.jobs import JOB_THREAD, Jobs, Timing, slots_of
from stream_recon.graph.node import Node, Outlet
from stream_recon.graph.plan import Plan
from stream_recon.model.errors import CancelledError, StageError, describe
from stream_recon.model.feedback import WAITING, watched_by
from stream_recon.model.messages import Message, Scan, Text
from stream_recon.model.noise import NoiseLibrary
from stream_recon.model.screening import Screen
from stream_recon.numerics.threads import core_count, single_threaded_blas

QUEUE_BYTES = 8 << 20
# After a failure, the frames that were already past it get this long to become images.
FAILURE_GRACE_SECONDS = 1.0
_JOIN_SECONDS = 0.5

ProgressHandler = Callable[[str, int, int], None]


class Run:
    """Iterate once over it for the output messages of the `wanted` types. Leaving the loop early cancels the run.

    `on_progress(stage, done, total)` is called from other threads during long solves.
    """

    def __init__(
        self,
        plan: Plan,
        scan: Scan,
        *,
        wanted: tuple[type[Message], ...] = (Message,),
        executor: Executor | None = None,
        queue_bytes: int = QUEUE_BYTES,
        on_progress: ProgressHandler | None = None,
        noise: NoiseLibrary | None = None,
        activity: Activity | None = None,
    ) -> None:
        self.timings = {planned.name: Timing() for planned in plan.stages}
        self._plan = plan
        self._scan = scan
        self._wanted = wanted
        self._executor = executor
        self._queue_bytes = queue_bytes
        self._on_progress = on_progress
        self._noise = noise
        self._activity = activity or Activity()
        self._channels: list[Channel[Any]] = []
        self._threads: list[threading.Thread] = []
        self._cancelled = threading.Event()
        self._failures: list[BaseException] = []
        self._grace = threading.Timer(FAILURE_GRACE_SECONDS, self.cancel)
        self._grace.daemon = True
        self._lock = threading.Lock()

    def __iter__(self) -> Generator[Message, None, None]:
        if self._threads:
            raise RuntimeError("a run can be iterated only once")
        executor = self._executor or ThreadPoolExecutor(core_count(), thread_name_prefix=JOB_THREAD)
        try:
            with single_threaded_blas():
                yield from self._deliver(self._start(executor))
        finally:
            self.cancel()
            self._grace.cancel()
            if executor is not self._executor:
                executor.shutdown(wait=False, cancel_futures=True)
            deadline = time.monotonic() + _JOIN_SECONDS
            for thread in self._threads:
                # The source may be waiting on a socket, and a plugin may hang: neither must hold up the caller.
                thread.join(max(deadline - time.monotonic(), 0) if thread.name != SOURCE else 0.05)

    def cancel(self) -> None:
        """Stop, from any thread. The iterator raises CancelledError."""
        self._cancelled.set()
        for channel in self._channels:
            channel.cancel()

    def _deliver(self, output: Inbox) -> Iterator[Message]:
        try:
            for item in output:
                if isinstance(item, Message):
                    yield item
                elif isinstance(item, End) and item.error:
                    raise item.error
        except CancelledError:
            if not self._failures:
                raise
        else:
            return
        raise self._failures[0]

    def _start(self, executor: Executor) -> Inbox:
        outlets = {SOURCE: Outlet(SOURCE)}
        dominators = {SOURCE: {SOURCE}}
        tasks: list[tuple[str, Callable[[], None]]] = []

        def connect(inputs: Iterable[str], wanted: tuple[type[Message], ...]) -> tuple[Inbox, set[str]]:
            names = list(inputs)
            shared = set.intersection(*(dominators[name] for name in names))
            inbox = Inbox(len(names), shared, self._queue_bytes)
            self._channels.append(inbox.channel)
            for port, name in enumerate(names):
                outlets[name].connect(inbox, port, wanted)
            return inbox, shared

        for index, planned in enumerate(self._plan.stages):
            name, timing, at_work = planned.name, self.timings[planned.name], AtWork(self._activity, index)
            inbox, shared = connect(planned.inputs, (Message,))
            jobs = Jobs(executor, functools.partial(self._watch, name), timing, at_work)
            fed = {later.name: later.stage for later in self._plan.stages if name in later.upstream}
            context = Context(
                name, self._scan.header, jobs, planned.upstream, planned.ordinal, self._plan.text, self._noise, fed
            )
            self._channels.append(pending := Channel[Any](self._queue_bytes * slots_of(executor)))
            stage = planned.stage.model_copy(deep=True)
            node = Node(stage, context, inbox, pending, timing, at_work, functools.partial(self._fail, name))
            outlets[name], dominators[name] = node.outlet, shared | {name}
            tasks += [(name, node.work), (name, node.emit)]
        output, _ = connect(self._plan.ends, self._wanted)
        if self._cancelled.is_set():
            self.cancel()
        for name, task in [*tasks, (SOURCE, functools.partial(self._feed, outlets[SOURCE]))]:
            self._threads.append(threading.Thread(target=self._guard, args=(name, task), name=name, daemon=True))
            self._threads[-1].start()
        return output

    def _guard(self, name: str, task: Callable[[], None]) -> None:
        with suppress(CancelledError), watched_by(functools.partial(self._watch, name)):
            task()

    def _feed(self, outlet: Outlet) -> None:
        messages: Iterator[Message] | None = None
        try:
            for note in self._plan.description.notes:
                outlet.send(Text(note, "WARNING"))
            messages, screen = iter(self._scan.messages), Screen()
            for message in messages:
                if not isinstance(message, Message):
                    raise TypeError(f"a scan's messages must be Readouts, Waveform or Text, not {type(message)}")
                for passed in screen(message):
                    outlet.send(passed)
            outlet.send(End())
        except BaseException as error:
            outlet.send(self._fail(SOURCE, error))
        finally:
            if isinstance(messages, Generator):
                messages.close()

    def _watch(self, name: str, done: int, total: int) -> None:
        if self._cancelled.is_set():
            raise CancelledError("the run was cancelled")
        self._activity.steps += done != WAITING
        if total and self._on_progress:
            self._on_progress(name, done, total)

    def _fail(self, name: str, error: BaseException) -> End:
        if self._cancelled.is_set():
            raise CancelledError("the run was cancelled")
        failure = error
        if name != SOURCE:
            failure = StageError(name, describe(error))
            failure.__cause__ = error
        with self._lock:
            if not self._failures:
                self._grace.start()
            self._failures.append(failure)
        return End(failure)
