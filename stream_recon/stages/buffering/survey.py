"""Checking the header's grid against the lines that have come, before the first frame of an encoding is sent."""

from collections.abc import Iterator, Sequence

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.header import ScanHeader
from stream_recon.stages.buffering.frame import Frame
from stream_recon.stages.buffering.grid import Grid, Row
from stream_recon.stages.recognition import require_supported

_Revision = tuple[Grid, str]

_NAMES = ("partition", "line")
_SIEMENS_CENTRE_FIELDS = (6, 5)
# The object's own phase moves the echo by a line or two.
_USUAL_OFFSET = 2
_USUAL_OFFSET_SHARE = 0.04
_CLEAR_PEAK = 4.0


def _occupied(grid: Grid, frames: Sequence[Frame], axis: int) -> Array:
    hits = sum((frame.hits for frame in frames), np.zeros(grid.shape, int))
    return np.flatnonzero(hits.any(axis=1 - axis))


def _renumbered(grid: Grid, frames: Sequence[Frame], row: Row) -> _Revision | None:
    """For a row outside the grid: the counters may start at 1, or count from the matrix's edge and not the limits'."""
    for axis, name in enumerate(_NAMES):
        if row[axis] >= grid.shape[axis]:
            rows = np.append(_occupied(grid, frames, axis), row[axis])
            from_edge = grid.row(0, 0)[axis]
            for step in (from_edge,) if grid.renumbered[axis] else (1, from_edge):
                if rows.min() >= step and rows.max() - step < grid.shape[axis]:
                    return grid.renumber(axis, step), f"the {name} counters exceed the header's limits: moved to fit"
    return None


def _flattened(grid: Grid, frames: Sequence[Frame]) -> _Revision | None:
    if grid.shape[0] == 2 and len(rows := _occupied(grid, frames, 0)) == 1:
        return grid.flatten(int(rows[0])), "the header announces 2 partitions, but 1 came: taken as a 2D scan"
    return None


def _recentred(frame: Frame, frames: Sequence[Frame], axis: int, siemens: bool) -> _Revision | None:
    """A stated centre that the signal bears out is taken exactly. Otherwise only a clear peak counts."""
    grid, size = frame.grid, frame.grid.shape[axis]
    rows, centre = _occupied(grid, frames, axis), size // 2
    if len(rows) < 2:
        return None
    step = int(np.diff(rows).max())
    stated = grid.stated_centre(axis)
    if siemens and frame.image and (counter := int(frame.image.header["idx"]["user"][_SIEMENS_CENTRE_FIELDS[axis]])):
        stated = [counter + grid.row(0, 0)[axis], *stated]
    stated = [row for row in stated if row != centre and rows[0] <= row <= rows[-1]]
    # Without a reference, other frames may shift their lattice.
    slack = 0 if frame.flagged or np.diff(rows).min() == 1 else step - 1
    lowest, highest = rows[-1] + slack - (size - 1 - centre), rows[0] - slack + centre
    tolerance = max(_USUAL_OFFSET, step, _USUAL_OFFSET_SHARE * size)
    if not stated and max(centre - lowest, highest - centre) <= tolerance:
        return None
    energy = frame.energy().max(axis=1 - axis)
    peak = int(energy.argmax())
    if energy[peak] <= _CLEAR_PEAK * max(energy[rows[0]], energy[rows[-1]]):
        return None
    candidates = [row for row in stated if abs(row - peak) < min(abs(centre - peak), tolerance + 1)]
    near_centre = energy[max(centre - step // 2, 0) : centre + step // 2 + 1].max()
    if abs(peak - centre) > tolerance and energy[peak] > _CLEAR_PEAK * near_centre:
        # The long side of partial Fourier ends within a step of the matrix's edge, which is more exact than the peak.
        play = step - 1 - slack
        at_edge = np.clip(peak, *((lowest, lowest + play) if peak < centre else (highest - play, highest)))
        candidates.append(int(at_edge) if abs(at_edge - peak) <= max(step, _USUAL_OFFSET) else peak)
    for row in candidates:
        fits = lowest - slack <= row <= highest + slack
        if fits or (row in stated and abs(row - centre) > _USUAL_OFFSET):
            counter, old = (place - grid.row(0, 0)[axis] for place in (row, centre))
            text = f"the centre of k-space is {_NAMES[axis]} {counter}, not {old} as the header implies"
            return grid.centre_on(axis, int(row), enlarge=not fits), "" if row in grid.stated_centre(axis) else text
    return None


class Grids:
    """The grid of each encoding. Its methods move `frames`, the open ones of that encoding, and yield the reasons."""

    def __init__(self, header: ScanHeader, check_centre: bool) -> None:
        self._header = header
        self._check_centre = check_centre
        self._settled: set[int] = set()
        self.known: dict[int, Grid] = {}

    def __getitem__(self, encoding: int) -> Grid:
        if encoding not in self.known:
            require_supported(self._header, encoding)
            self.known[encoding] = Grid(self._header, encoding)
        return self.known[encoding]

    def make_room(self, encoding: int, frames: Sequence[Frame], row: Row) -> Iterator[str]:
        if encoding not in self._settled:
            yield from self._revise(encoding, frames, _renumbered(self[encoding], frames, row))

    def settle(self, encoding: int, frames: Sequence[Frame]) -> Iterator[str]:
        if encoding in self._settled or not any(frame.image for frame in frames):
            return
        self._settled.add(encoding)
        yield from self._revise(encoding, frames, _flattened(self[encoding], frames))
        fullest = max(frames, key=lambda frame: int(frame.hits.sum()))
        siemens = "siemens" in self._header.fields.get("acquisitionSystemInformation/systemVendor", "").lower()
        for axis in (0, 1) if self._check_centre else ():
            yield from self._revise(encoding, frames, _recentred(fullest, frames, axis, siemens))

    def _revise(self, encoding: int, frames: Sequence[Frame], revision: _Revision | None) -> Iterator[str]:
        if revision:
            self.known[encoding], reason = revision
            for frame in frames:
                frame.move_to(self.known[encoding])
            if reason:
                yield reason
