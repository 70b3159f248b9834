"""Refusing a scan that would not fit, and sharing the memory among those that run at once."""

import functools
import threading
import time
from collections.abc import Callable, Generator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import numpy as np

from stream_recon.graph.plan import Plan
from stream_recon.model.errors import CancelledError, DataError
from stream_recon.model.feedback import checkpoint
from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Message, Readouts, Scan, Text
from stream_recon.model.records import READOUT_HEADER, Flag, has_flag
from stream_recon.stages.memory.footprint import PROCESS_BYTES, Footprint, Holding, lines_in_frame, stated_count
from stream_recon.stages.memory.open_frames import OpenFrames
from stream_recon.stages.memory.sizes import default_budget, describe_size, parse_size

# Headers are looked at in bulk, since a paced scan's batches are single lines.
_REVIEW_BYTES = 16 << 20
_RETRY_SECONDS = 0.02

# Asks for a scan's share to be so many bytes. False: not yet. DataError: never, since the scans wait for each other.
Claim = Callable[[int], bool]


def require_within_budget(header: ScanHeader, plan: Plan, budget_bytes: int | None) -> None:
    """Raise DataError if the header alone shows that the scan would not fit. None: most of the machine's memory."""
    if header.encodings:
        footprint = Footprint.by_header(Holding.of(plan), header.encodings[0], header.coils or 1)
        _require_fit(footprint, budget_bytes or default_budget())


def _require_fit(footprint: Footprint, budget: int) -> None:
    if (needed := PROCESS_BYTES + footprint.nbytes) > budget:
        raise DataError(
            f"the scan needs about {describe_size(needed)} of memory, for {footprint}, "
            f"but the budget is {describe_size(budget)}; --memory SIZE raises it"
        )


@dataclass(eq=False)
class _Share:
    nbytes: int = 0
    wanted: int = 0


class Budget:
    """The memory that scans share. A scan takes its share at its first readout, so an idle client holds none."""

    def __init__(self, size: int | str | None = None) -> None:
        self.nbytes = default_budget() if size is None else parse_size(size)
        self._shares: set[_Share] = set()
        self._lock = threading.Lock()

    @contextmanager
    def admit(self, scan: Scan, plan: Plan) -> Iterator[Scan]:
        """`within_budget`, for a scan in this process."""
        with self.share() as claim:
            yield within_budget(scan, plan, self.nbytes, claim)

    @contextmanager
    def share(self) -> Iterator[Claim]:
        share = _Share()
        with self._lock:
            self._shares.add(share)
        try:
            yield functools.partial(self._claim, share)
        finally:
            with self._lock:
                self._shares.remove(share)

    def _claim(self, share: _Share, nbytes: int) -> bool:
        with self._lock:
            if share not in self._shares:
                raise CancelledError("the run was cancelled")
            share.wanted = nbytes
            if self._fits(share):
                share.nbytes = nbytes
                return True
            if share.nbytes and not any(self._fits(other) for other in self._shares if other.nbytes):
                raise DataError(
                    f"the scan has grown to about {describe_size(nbytes)} of memory, and other scans hold the rest "
                    f"of the budget of {describe_size(self.nbytes)}; --memory SIZE raises it"
                )
            return False

    def _fits(self, share: _Share) -> bool:
        others = sum(other.nbytes for other in self._shares if other is not share)
        return PROCESS_BYTES + others + share.wanted <= self.nbytes


def within_budget(scan: Scan, plan: Plan, budget_bytes: int, claim: Claim) -> Scan:
    """Check the header, and give a scan that checks what a header cannot tell as its readouts pass.

    That is the true number of coils and of frames open at once. It waits while other scans hold what it needs.
    """
    require_within_budget(scan.header, plan, budget_bytes)
    return replace(scan, messages=_watched(scan, _Estimator(scan.header, Holding.of(plan)), budget_bytes, claim))


def _watched(scan: Scan, estimator: "_Estimator", budget_bytes: int, claim: Claim) -> Iterator[Message]:
    messages, held = iter(scan.messages), 0
    try:
        for message in messages:
            footprint = estimator.after(message) if isinstance(message, Readouts) else None
            if footprint and footprint.nbytes > held:
                _require_fit(footprint, budget_bytes)
                held = footprint.nbytes
                yield from _granted(claim, held)
            yield message
    finally:
        if isinstance(messages, Generator):
            messages.close()


def _granted(claim: Claim, nbytes: int) -> Iterator[Text]:
    if not claim(nbytes):
        yield Text(f"waiting for {describe_size(nbytes)} of memory that other scans hold", "WARNING")
        while not claim(nbytes):
            checkpoint()
            time.sleep(_RETRY_SECONDS)


class _Estimator:
    """Follows a scan's readouts."""

    def __init__(self, header: ScanHeader, holding: Holding) -> None:
        self._header, self._holding = header, holding
        self._open: dict[int, OpenFrames] = {}
        self._unreviewed = bytearray()
        self._bytes_to_go = 0
        self._coils = 0

    def after(self, batch: Readouts) -> Footprint | None:
        """The footprint of the largest encoding in use, or None if it is too soon to look again."""
        self._unreviewed += batch.headers.tobytes()
        self._bytes_to_go -= batch.data.nbytes
        if self._bytes_to_go > 0 and self._open and batch.data.shape[1] <= self._coils:
            return None
        headers = np.frombuffer(self._unreviewed, READOUT_HEADER)
        self._unreviewed, self._bytes_to_go = bytearray(), _REVIEW_BYTES
        if not len(headers := headers[~has_flag(headers, Flag.NOT_KSPACE)]):
            return None
        self._coils = max(self._coils, batch.data.shape[1])
        for index, encoding in enumerate(self._header.encodings):
            if len(own := headers[headers["encoding_space_ref"] == index]):
                lines = lines_in_frame(encoding) * stated_count(encoding, "average")
                self._open.setdefault(index, OpenFrames(self._holding.until, lines)).add(own)
        return max(map(self._footprint, self._open), key=lambda footprint: footprint.nbytes, default=None)

    def _footprint(self, index: int) -> Footprint:
        stated = Footprint.by_header(self._holding, self._header.encodings[index], self._coils)
        return replace(stated, held_frames=max(stated.held_frames, self._open[index].most))
