"""A queue between threads that is bounded in bytes."""

import threading
from collections import deque
from typing import Generic, TypeVar

from stream_recon.model.errors import CancelledError

_T = TypeVar("_T")


class Channel(Generic[_T]):
    """For one reader. An item counts until the reader asks for the next, since it is in memory for that long.

    An item larger than the capacity passes alone, so nothing can get stuck.
    """

    def __init__(self, capacity_bytes: int) -> None:
        self._capacity = capacity_bytes
        self._items: deque[tuple[_T, int]] = deque()
        self._held = 0
        self._in_hand = 0
        self._cancelled = False
        self._reader_waits = False
        self._lock = threading.Lock()
        self._changed = threading.Condition(self._lock)

    def put(self, item: _T, nbytes: int) -> None:
        with self._lock:
            self._changed.wait_for(
                lambda: self._cancelled or not nbytes or not self._held or self._held + nbytes <= self._capacity
            )
            self._raise_if_cancelled()
            self._items.append((item, nbytes))
            self._held += nbytes
            self._changed.notify_all()

    def get(self) -> _T:
        with self._lock:
            self._held -= self._in_hand
            self._in_hand = 0
            self._changed.notify_all()
            self._reader_waits = True
            self._changed.wait_for(lambda: self._cancelled or self._items)
            self._reader_waits = False
            self._raise_if_cancelled()
            item, self._in_hand = self._items.popleft()
            return item

    @property
    def idle(self) -> bool:
        """The reader is done with everything that was put, and waits for more."""
        with self._lock:
            return self._is_idle()

    def wait_until_idle(self) -> None:
        with self._lock:
            while not self._is_idle():
                self._raise_if_cancelled()
                self._changed.wait()

    def cancel(self) -> None:
        """Drop what is held, and make every waiting and later call raise CancelledError."""
        with self._lock:
            self._cancelled = True
            self._items.clear()
            self._changed.notify_all()

    def _is_idle(self) -> bool:
        return self._reader_waits and not self._items and not self._cancelled

    def _raise_if_cancelled(self) -> None:
        if self._cancelled:
            raise CancelledError("the run was cancelled")
