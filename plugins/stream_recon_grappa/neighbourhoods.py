"""Sorting the missing lines of an irregular pattern into groups that have the same acquired neighbours."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from stream_recon import Array, Sampling
from stream_recon_grappa.kernel import Stencil

# How many lines from either side are extrapolated into a gap that no kernel can span.
_EXTRAPOLATED_LINES = 2

# The (kz, ky) of some acquired lines, and of the missing lines that they are to predict.
Group = tuple[Array, Array]


@dataclass(frozen=True, eq=False)
class LocalPattern:
    """A stencil, and the `anchors` (n, 2) at which all its sources were acquired and all its targets are missing."""

    stencil: Stencil
    anchors: Array

    def lines(self, offsets: Array) -> tuple[Array, Array]:
        """The kz and the ky, (offset, anchor), of the stencil's sources or targets."""
        positions = offsets[:, np.newaxis] + self.anchors
        return positions[..., 0], positions[..., 1]


def gaps(sampling: Sampling, points: int, max_span: int) -> Iterator[Group]:
    """For a 2D scan: each run of missing lines, with up to `points` lines about it that span at most `max_span`."""
    acquired, missing = np.flatnonzero(sampling.mask[0]), np.flatnonzero(sampling.missing[0])
    for run in np.split(missing, np.flatnonzero(np.diff(missing) > 1) + 1):
        before, after = acquired[acquired < run[0]][::-1], acquired[acquired > run[-1]]
        if before.size and after.size and after[0] - before[0] < max_span:
            parts = [(np.array([before[0], after[0]])[:points], run)]
        else:
            parts = [
                (side[:1], run[abs(run - side[0]) <= _EXTRAPOLATED_LINES]) for side in (before, after) if side.size
            ]
        for sources, targets in parts:
            if not targets.size:
                continue
            others = np.setdiff1d(acquired, sources)
            for line in others[np.argsort(abs(others - targets.mean()), kind="stable")][: points - len(sources)]:
                if np.ptp([line, *sources, *targets]) < max_span:
                    sources = np.append(sources, line)
            yield _in_first_partition(np.sort(sources)), _in_first_partition(targets)


def _in_first_partition(lines: Array) -> Array:
    return np.stack([np.zeros_like(lines), lines], axis=1)


def cells(sampling: Sampling, cell: Array, margin: Array, points: int) -> Iterator[tuple[Array, Group]]:
    """Tiles of `cell` lines: each one's corner, and its missing lines with the nearest `points` within `margin`."""
    missing = sampling.missing
    for corner in np.unique(np.argwhere(missing) // cell, axis=0) * cell:
        targets = _lines_in(missing, corner, corner + cell)
        sources = _lines_in(sampling.mask, np.maximum(corner - margin, 0), corner + cell + margin)
        distances = np.square((sources - targets.mean(axis=0)) / cell).sum(axis=1)
        if len(sources):
            yield corner, (sources[np.sort(np.argsort(distances, kind="stable")[:points])], targets)


def _lines_in(mask: Array, start: Array, stop: Array) -> Array:
    return np.argwhere(mask[start[0] : stop[0], start[1] : stop[1]]) + start


def distinct_patterns(groups: Iterable[tuple[Array, Group]], width: int) -> list[LocalPattern]:
    """Groups that look the same from their anchors share a kernel."""
    stencils, anchors = {}, defaultdict(list)
    for anchor, (sources, targets) in groups:
        stencil = Stencil(sources - anchor, targets - anchor, width)
        key = stencil.sources.tobytes(), stencil.targets.tobytes()
        stencils[key] = stencil
        anchors[key].append(anchor)
    return [LocalPattern(stencil, np.array(anchors[key])) for key, stencil in stencils.items()]
