"""Merging a stage's inputs in an order that does not depend on timing.

Where the stream fans out, a Mark follows each message. A merge reads its first input up to a mark, then its second,
and so on, so what the branches make of one message stays together and in the order of `inputs`.
"""

import weakref
from collections import deque
from collections.abc import Callable, Iterator, Set
from dataclasses import dataclass

from stream_recon.graph.channel import Channel
from stream_recon.model.messages import Message


@dataclass(frozen=True)
class Mark:
    fork: str


@dataclass(frozen=True)
class End:
    """The last item on every edge. After an `error`, stages are not asked to flush."""

    error: BaseException | None = None


Item = Message | Mark | End


def size_of(item: Item) -> int:
    return item.nbytes if isinstance(item, Message) else 0


class Inbox:
    """`dominators` are the stages that every path to here goes through; only their marks arrive on all inputs."""

    def __init__(self, inputs: int, dominators: Set[str], capacity_bytes: int) -> None:
        self.channel: Channel[tuple[int, Item]] = Channel(capacity_bytes)
        # Offered each item first, on the sender's thread. It says whether it dealt with it.
        self.shortcut: Callable[[Item], bool] | None = None
        self._dominators = dominators
        # Blocking an input that is out of turn could deadlock. It cannot run far ahead: the fork that feeds it
        # waits for the slower branch.
        self._early: list[deque[Item]] = [deque() for _ in range(inputs)]
        self._first_input: weakref.WeakKeyDictionary[Message, int] = weakref.WeakKeyDictionary()

    def put(self, port: int, item: Item) -> None:
        # A merge has several senders, so that an idle reader could be woken by another at any moment.
        shortcut = self.shortcut if len(self._early) == 1 else None
        if not (shortcut and shortcut(item)):
            self.channel.put((port, item), size_of(item))

    def __iter__(self) -> Iterator[Item]:
        port = 0
        while True:
            item = self._next(port)
            if isinstance(item, Message):
                # A message that passed several branches by is still one message.
                if len(self._early) == 1 or self._first_input.setdefault(item, port) == port:
                    yield item
            elif isinstance(item, End) and item.error:
                yield item
                return
            elif isinstance(item, End) or item.fork in self._dominators:
                port = (port + 1) % len(self._early)
                if port == 0:
                    yield item
                    if isinstance(item, End):
                        return
            del item

    def _next(self, port: int) -> Item:
        while not self._early[port]:
            arrived_at, item = self.channel.get()
            self._early[arrived_at].append(item)
        return self._early[port].popleft()
