"""Where a gadget's or node's output waits for the stage that hosts it."""

import contextvars
import threading
from collections import deque
from collections.abc import Callable, Iterator

from stream_recon.gadgetron.lines import batched
from stream_recon.model.feedback import raise_if_cancelled
from stream_recon.model.messages import Message, Readouts

POLL_SECONDS = 0.05
_BATCH_BYTES = 1 << 20


class Mailbox:
    """Made on a stage's thread. Waiting on it, from any thread, raises CancelledError once that stage's run stops.

    `idle` says that the gadget has dealt with all its input and waits for more.
    """

    def __init__(self, capacity_bytes: float) -> None:
        self.idle = False
        self.ended = False
        self.changed = threading.Condition()
        self._capacity = capacity_bytes
        self._run = contextvars.copy_context()
        self._messages: deque[Message] = deque()
        self._held = 0
        self._error: BaseException | None = None

    def raise_if_cancelled(self) -> None:
        self._run.copy().run(raise_if_cancelled)

    def wait_for(self, condition: Callable[[], object]) -> None:
        """Call it while holding `changed`."""
        self.raise_if_cancelled()
        while not self.changed.wait_for(condition, POLL_SECONDS):
            self.raise_if_cancelled()

    def put(self, message: Message) -> None:
        with self.changed:
            self.wait_for(lambda: self._held < self._capacity)
            self._messages.append(message)
            self._held += message.nbytes
            if not isinstance(message, Readouts) or self._held >= _BATCH_BYTES:
                self.changed.notify_all()

    def set_idle(self, idle: bool) -> None:
        with self.changed:
            self.idle = idle
            self.changed.notify_all()

    def end(self, error: BaseException | None = None) -> None:
        with self.changed:
            self.ended, self._error = True, error
            self.changed.notify_all()

    def until(self, condition: Callable[[], bool]) -> Iterator[Message]:
        """All that comes before `condition` holds or the gadget ends. Its error follows its output."""
        while True:
            with self.changed:
                self.wait_for(lambda: self._messages or self.ended or condition())
                last, error = self.ended or condition(), self._error
                messages = self._take()
            yield from batched(messages)
            if error:
                raise error
            if last:
                return

    def unless(self, condition: Callable[[], bool]) -> Iterator[Message]:
        """Like `until`, but once `condition` holds it takes nothing more, so that another reader can take over."""
        while True:
            with self.changed:
                self.wait_for(lambda: self._messages or self._error or condition())
                if condition():
                    return
                messages, error = self._take(), self._error
            yield from batched(messages)
            if error:
                raise error

    def _take(self) -> deque[Message]:
        messages, self._messages, self._held = self._messages, deque(), 0
        self.changed.notify_all()
        return messages
