"""Handing over from one calibration to the next without making a frame wait for it."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from stream_recon.model.messages import KSpace
from stream_recon.numerics.threads import on_one_core

_T = TypeVar("_T")


@dataclass
class _Lane(Generic[_T]):
    kind: Hashable
    source: object
    current: _T
    coming: _T | None = None
    frames_to_go: int = 0


class Relay(Generic[_T]):
    """Keeps what each slice last made of a `source`. What it makes of a newer one takes over `lag` frames later.

    Counting frames rather than looking whether the work is done keeps the pixels independent of timing.
    """

    def __init__(self, lag: int) -> None:
        self._lag = lag
        self._lanes: dict[tuple[int, int], _Lane[_T]] = {}

    def item_for(self, kspace: KSpace, source: object, start: Callable[[bool], _T]) -> _T:
        """`start` is told whether its work is for later frames. Only a time-interleaved reference's is."""
        place, origin = kspace.counters.place, kspace.reference and kspace.reference.origin
        kind = kspace.sampling.lattice, kspace.data.shape, origin
        lane = self._lanes.get(place)
        if lane is None or lane.kind != kind:
            lane = self._lanes[place] = _Lane(kind, source, start(False))
        elif lane.coming is not None:
            lane.frames_to_go -= 1
            if not lane.frames_to_go:
                lane.current, lane.coming = lane.coming, None
        elif lane.source is not source:
            lane.source = source
            if self._lag and origin == "time-interleaved":
                lane.coming, lane.frames_to_go = start(True), self._lag
            else:
                lane.current = start(False)
        return lane.current


def in_background(function: Callable[..., _T], *arguments: Any) -> _T:
    """Leaves the other cores to the frames that are due now."""
    with on_one_core():
        return function(*arguments)
