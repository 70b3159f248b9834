"""How a method talks to whoever runs it, without having to be handed anything."""

import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Any

Watcher = Callable[[int, int], None]
# In place of the steps done: the caller only waits for other work.
WAITING = -1


@dataclass
class Notes:
    warnings: list[str] = field(default_factory=list)
    values: dict[str, Any] = field(default_factory=dict)


_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)
_notes: ContextVar[Notes | None] = ContextVar("notes", default=None)
_noting = threading.Lock()


def checkpoint(done: int = 0, total: int = 0) -> None:
    """Call this in long loops: it shows progress, and raises CancelledError once the run has been stopped."""
    if watcher := _watcher.get():
        watcher(done, total)


def raise_if_cancelled() -> None:
    """For loops that wait. Unlike a checkpoint, it does not count as progress."""
    checkpoint(WAITING)


def warn(text: str) -> None:
    """Tell the user. In a pipeline this reaches the client and the image, once; elsewhere it is a Python warning."""
    notes = _notes.get()
    if not notes:
        warnings.warn(text, stacklevel=2)
        return
    with _noting:
        if text not in notes.warnings:
            notes.warnings.append(text)


def record(**values: Any) -> None:
    """Keep values, such as a parameter that was chosen from the data, in the image's meta attributes."""
    if notes := _notes.get():
        notes.values.update(values)


@contextmanager
def watched_by(watcher: Watcher) -> Iterator[None]:
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


@contextmanager
def taking_notes() -> Iterator[Notes]:
    notes = Notes()
    token = _notes.set(notes)
    try:
        yield notes
    finally:
        _notes.reset(token)
