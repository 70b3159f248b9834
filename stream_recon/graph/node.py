"""One running stage."""

import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from stream_recon.graph.activity import AtWork
from stream_recon.graph.channel import Channel
from stream_recon.graph.contracts import Context, Output, Stage
from stream_recon.graph.inbox import End, Inbox, Item, Mark, size_of
from stream_recon.graph.jobs import Job, Timing
from stream_recon.model.errors import PluginError
from stream_recon.model.messages import Message, Readouts, Text

# Below this, waking a thread costs more than it gains.
_SMALL_BYTES = 2 << 20
_NO_MORE: Any = object()


class Brisk:
    """Mix this into a stage that is quick with a few readouts, waits for nothing and can run on any thread."""


@dataclass
class Outlet:
    """Sends items to every inbox that reads from `name`. Only the types in `wanted` go to one that sets it."""

    name: str
    targets: list[tuple[Inbox, int, tuple[type[Message], ...]]] = field(default_factory=list)

    def connect(self, inbox: Inbox, port: int, wanted: tuple[type[Message], ...] = (Message,)) -> None:
        self.targets.append((inbox, port, wanted))

    def send(self, item: Item) -> None:
        is_message = isinstance(item, Message)
        for inbox, port, wanted in self.targets:
            if not is_message or isinstance(item, wanted):
                inbox.put(port, item)
            if is_message and len(self.targets) > 1:
                inbox.put(port, Mark(self.name))


class Node:
    """`work` feeds the stage; `emit` waits for its jobs in order. On a thread each, so several jobs can be under way.

    The sender's own thread takes a message past an idle stage, and a few readouts through a Brisk stage.
    `fail` is told of an exception at once, and returns the End that then follows the stage's earlier output.
    """

    def __init__(
        self,
        stage: Stage,
        context: Context,
        inbox: Inbox,
        pending: Channel[Item | Job[object]],
        timing: Timing,
        at_work: AtWork,
        fail: Callable[[BaseException], End],
    ) -> None:
        self.outlet = Outlet(context.name)
        self._stage = stage
        self._context = context
        self._inbox = inbox
        self._pending = pending
        self._timing = timing
        self._at_work = at_work
        self._fail = fail
        self._failed = False
        self._brisk = isinstance(stage, Brisk)

    def work(self) -> None:
        try:
            with self._at_work:
                self._stage.start(self._context)
            self._inbox.shortcut = self._shortcut
            for item in self._inbox:
                if self._failed:
                    return
                self._handle(item)
                del item  # or a frame would stay in memory until the next one comes
        except BaseException as error:
            self._stop(error)
        finally:
            self._inbox.shortcut = None

    def emit(self) -> None:
        try:
            while self._emit_next():
                pass
        except BaseException as error:
            self.outlet.send(self._fail(error))

    def _shortcut(self, item: Item) -> bool:
        if not isinstance(item, Message):
            return False
        if not isinstance(item, self._stage.takes):
            if not self._inbox.channel.idle:
                return False
        elif self._brisk and isinstance(item, Readouts) and item.data.nbytes <= _SMALL_BYTES:
            # Queued, small batches would stay small and the stage would never catch up. At the source they merge.
            self._inbox.channel.wait_until_idle()
        else:
            return False
        try:
            self._handle(item)
        except BaseException as error:
            self._inbox.shortcut = None
            self._stop(error)
        return True

    def _stop(self, error: BaseException) -> None:
        self._failed = True
        self._pending.put(self._fail(error), 0)

    def _handle(self, item: Item) -> None:
        if isinstance(item, Message) and isinstance(item, self._stage.takes):
            self._timing.messages += 1
            self._queue(lambda: self._stage.process(item), item)
            return
        if isinstance(item, End) and not item.error:
            self._queue(self._stage.finish, item)
        self._pass_on(item)

    def _pass_on(self, item: Item) -> None:
        """With no job ahead of it, an item skips the queue. The End never does: it is what stops `emit`."""
        if self._pending.idle and not isinstance(item, End):
            self.outlet.send(item)
        else:
            self._pending.put(item, size_of(item))

    def _queue(self, call: Callable[[], Iterable[Output]], cause: Item) -> None:
        for output in self._timed(call):
            if isinstance(output, Job):
                self._pending.put(output, output.queued_bytes(size_of(cause) or 1))
            else:
                self._pass_on(self._checked(output))

    def _timed(self, call: Callable[[], Iterable[Output]]) -> Iterator[Output]:
        """Leaves out the time spent waiting for room downstream."""
        began = time.perf_counter()
        with self._at_work:
            outputs: object = call()
        if isinstance(outputs, Message) or not isinstance(outputs, Iterable):
            raise PluginError(f"it must yield its messages, but returned {type(outputs).__name__}")
        remaining = iter(outputs)
        while True:
            with self._at_work:
                output = next(remaining, _NO_MORE)
            self._timing.stage_seconds += time.perf_counter() - began
            if output is _NO_MORE:
                return
            yield output
            began = time.perf_counter()

    def _emit_next(self) -> bool:
        item = self._pending.get()
        if not isinstance(item, Job):
            self.outlet.send(item)
            return not isinstance(item, End)
        for message in item.outputs():
            self.outlet.send(self._checked(message))
        return True

    def _checked(self, output: object) -> Message:
        if not isinstance(output, Message) or not isinstance(output, (Text, *self._stage.makes)):
            raise PluginError(f"it yielded {type(output).__name__}, which is not among the messages that it `makes`")
        return output
