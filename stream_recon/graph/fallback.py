"""Letting a second pipeline deliver what a failed one had not."""

import pickle
import threading
from collections import Counter
from collections.abc import Callable, Generator, Hashable, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

from stream_recon.graph.plan import Plan
from stream_recon.graph.spool import Spool
from stream_recon.model.errors import DataError, StageError, StreamReconError
from stream_recon.model.messages import Image, Measurement, Message, Scan, Text

PIPELINE_KEY, CAUSE_KEY = "StreamReconFallback", "StreamReconFallbackCause"


def identity(message: Message) -> Hashable:
    """What two pipelines' outputs share if one stands for the other. In doubt they differ, and both are delivered."""
    if isinstance(message, Image):
        return message.series, message.kind, message.counters, message.data.shape[:2]
    return type(message).__name__


@dataclass(frozen=True)
class Takeover:
    """`delivered` counts the identities of what has gone out before the failure."""

    pipeline: str
    cause: str
    delivered: Counter[Hashable]

    @property
    def warning(self) -> Text:
        return Text(f"{self.cause}; the remaining images come from the fallback '{self.pipeline}'", "WARNING")

    def failure(self, reason: object) -> str:
        return f"{self.cause}; the fallback '{self.pipeline}' failed too: {reason}"

    def is_owed(self, key: Hashable) -> bool:
        self.delivered[key] -= 1
        return self.delivered[key] < 0

    def remainder(self, outputs: Iterable[Message]) -> Iterator[Message]:
        """A fallback that has no image at all has not made up for the failure."""
        marks, images = {PIPELINE_KEY: self.pipeline, CAUSE_KEY: self.cause}, 0
        for output in outputs:
            images += isinstance(output, Image)
            if isinstance(output, Text | Measurement) or self.is_owed(identity(output)):
                yield replace(output, meta={**output.meta, **marks}) if isinstance(output, Image) else output
        if not images:
            raise DataError("it gave no image")


def with_fallback(
    plan: Plan, scan: Scan, start: Callable[[Plan, Scan], Generator[Message, None, None]]
) -> Generator[Message, None, None]:
    """The outputs of `start`, and if a stage fails, the rest from the plan's fallback. All in this process."""
    if plan.fallback is None:
        yield from start(plan, scan)
        return
    delivered: Counter[Hashable] = Counter()
    with closing(_Rereadable(scan.messages)) as messages:
        try:
            with closing(start(plan, replace(scan, messages=messages.read()))) as outputs:
                for output in outputs:
                    delivered[identity(output)] += 1
                    yield output
            return
        except StageError as error:
            takeover = Takeover(plan.fallback.name, str(error), delivered)
        yield takeover.warning
        try:
            with closing(start(plan.fallback.plan, replace(scan, messages=messages.read()))) as outputs:
                yield from takeover.remainder(outputs)
        except StreamReconError as error:
            raise DataError(takeover.failure(error)) from error


class _Rereadable:
    """Each reading begins at the start, and ends the one before it, whose thread may still wait for the source."""

    def __init__(self, messages: Iterable[Message]) -> None:
        self._source = iter(messages)
        self._spool = Spool()
        self._error: Exception | None = None
        self._reader = object()
        self._lock = threading.Lock()

    def read(self) -> Iterator[Message]:
        self._reader = object()
        return self._messages(self._reader)

    def _messages(self, reader: object) -> Iterator[Message]:
        with self._lock:
            if reader is not self._reader:
                return
            kept = iter(self._spool)
        yield from map(pickle.loads, kept)
        while (message := self._next(reader)) is not None:
            yield message

    def _next(self, reader: object) -> Message | None:
        with self._lock:
            if self._error:
                raise self._error
            try:
                message = next(self._source, None) if reader is self._reader else None
            except Exception as error:
                self._error = error
                raise
            if message is not None:
                self._spool.append(pickle.dumps(message, pickle.HIGHEST_PROTOCOL))
            return message

    def close(self) -> None:
        self._reader = object()
        if self._lock.acquire(blocking=False):
            self._spool.close()
            if isinstance(self._source, Generator):
                self._source.close()
            self._lock.release()
