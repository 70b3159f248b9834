"""Deciding when a frame has all its lines.

End flags alone will not do: they come early, repeatedly or never. Counting lines against the header is the first
test, and flags only stand in for what the header leaves out.
"""

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.records import Counters
from stream_recon.model.sampling import Lattice, Sampling
from stream_recon.numerics.reference import bounding_box, can_calibrate, dense_centre
from stream_recon.numerics.sampling import MAX_ACCELERATION, lattices_of
from stream_recon.stages.buffering.frame import Frame

# The strongest partial Fourier in use acquires 5/8 of k-space.
MIN_EXTENT = 0.6
_FULL_EXTENT = 0.95


def extent(sampling: Sampling, limits: Array) -> float:
    """How much of the limits' span the lines cover, along the worse axis; 0 if they stop short of the centre."""
    lattice = sampling.lattice or Lattice()
    shares = []
    boxes = bounding_box(sampling.mask), bounding_box(limits), (lattice.rz, lattice.ry), limits.shape
    for got, due, step, size in zip(*boxes, strict=True):
        reaches_centre = got.start - step < size // 2 < got.stop - 1 + step
        shares.append(reaches_centre * (got.stop - got.start + 2 * (step - 1)) / (due.stop - due.start))
    return min(shares)


def is_short(sampling: Sampling, limits: Array) -> bool:
    # A random pattern need not reach the edges.
    return extent(sampling, limits) < (_FULL_EXTENT if sampling.lattice else MIN_EXTENT)


class Completion:
    """Follows one frame."""

    def __init__(self, frame: Frame) -> None:
        self._frame = frame
        self._acceleration = frame.grid.lattice.acceleration
        self._counted_under = frame.grid, frame.follows_prescan
        self._covered: set[int] = set()
        self._lines_to_go: dict[int, int] = {}

    @property
    def covered(self) -> bool:
        """Every average has every line of its lattice within the header's limits."""
        return len(self._covered) >= max(self._frame.grid.averages, len(self._frame.seen))

    def cannot_end_within(self, count: int) -> int:
        """How many of `count` more lines like the last can come before `after` has to be asked again."""
        frame, average = self._frame, self._frame.last.average
        if not frame.image:
            return count
        if self.covered:
            return 1
        counted = average in frame.seen and average not in self._covered
        return min(count, self._lines_to_go.get(average, 0)) if counted else count

    def after(self, count: int) -> bool:
        """Whether the `count` lines just added completed the frame."""
        frame, line = self._frame, self._frame.last
        self._follow_changes()
        if not frame.image or line.average not in frame.seen:
            return bool(frame.image) and self.covered and self._reference_is_in()
        self._lines_to_go[line.average] = self._lines_to_go.get(line.average, 0) - count
        if line.marks_end and frame.sampling.lattice and (self._has_dense_centre() or self._has_prescan()):
            # The header may be silent about the acceleration.
            self._expect(frame.sampling.lattice.acceleration)
        if line.average not in self._covered and self._lines_to_go.get(line.average, 0) <= 0:
            self._count(line.average)
        return self.covered and self._reference_is_in() and self._pattern_is_settled()

    def left_behind_by(self, newcomer: Counters, usual_acceleration: int | None) -> bool:
        """Whether the start of another frame shows this one to be over, though counting did not."""
        frame = self._frame
        if not frame.image:
            return False
        repetition_is_over = newcomer.place == frame.counters.place and newcomer.repetition > frame.counters.repetition
        if not repetition_is_over and len(frame.seen) < frame.grid.averages:
            return False
        signalled = repetition_is_over or frame.last.marks_end
        if not signalled and frame.line_count * MAX_ACCELERATION < frame.grid.limits.sum():
            return False
        sampling = frame.sampling
        if extent(sampling, frame.grid.limits) < (MIN_EXTENT if frame.last.marks_end else _FULL_EXTENT):
            return False
        if sampling.lattice is None:
            return signalled and self._has_dense_centre()
        if sampling.lattice.acceleration == frame.grid.lattice.acceleration or self._has_dense_centre():
            return signalled or not frame.flagged or frame.separate or is_gap_free(frame)
        # A bare lattice that the header does not announce may also be the first shot of a denser scan.
        return signalled and usual_acceleration in (None, sampling.lattice.acceleration)

    def cut_short(self, usual_acceleration: int | None) -> bool:
        """At the close, without an end flag: whether the scan stopped inside this frame.

        Falling short of the limits is also what partial Fourier looks like under a careless header, but then the
        last line lies at the limit on the other side.
        """
        frame, sampling, limits = self._frame, self._frame.sampling, self._frame.grid.limits
        lattice = sampling.lattice or Lattice()
        if usual_acceleration and lattice.acceleration > max(usual_acceleration, frame.grid.lattice.acceleration):
            return True
        if not is_short(sampling, limits):
            return (
                frame.last.calibrating
                and lattice.acceleration > 1
                and not (frame.separate or frame.reference_is_centred)
            )
        if usual_acceleration or extent(sampling, limits) < MIN_EXTENT:
            return True
        axes = zip(
            frame.last_row, bounding_box(sampling.mask), bounding_box(limits), (lattice.rz, lattice.ry), strict=True
        )
        return any(
            min(row - due.start, due.stop - 1 - row) >= step
            for row, got, due, step in axes
            if got.stop - got.start + 2 * (step - 1) < _FULL_EXTENT * (due.stop - due.start)
        )

    def _expect(self, acceleration: int) -> None:
        if acceleration != self._acceleration:
            self._acceleration = acceleration
            self._recount()

    def _follow_changes(self) -> None:
        if self._counted_under != (now := (self._frame.grid, self._frame.follows_prescan)):
            self._counted_under = now
            self._recount()

    def _recount(self) -> None:
        self._covered.clear()
        self._lines_to_go.clear()
        for average in self._frame.seen:
            self._count(average)

    def _count(self, average: int) -> None:
        grid = self._frame.grid
        due = np.nonzero(grid.limits & ~self._frame.seen[average])
        self._lines_to_go[average] = min(
            (
                int(np.bincount(lattice.coset(*due), minlength=self._acceleration).min())
                for lattice in lattices_of(self._acceleration, three_dimensional=grid.shape[0] > 1)
            ),
            default=len(due[0]),
        )
        if not self._lines_to_go[average]:
            self._covered.add(average)

    def _pattern_is_settled(self) -> bool:
        """Lines beyond the expected lattice mean that the scan is denser than its header says, and not yet over."""
        lattice = self._frame.sampling.lattice
        if len(self._frame.seen) == 1 and (lattice is None or lattice.acceleration < self._acceleration):
            self._expect(lattice.acceleration if lattice else 1)
        return self.covered

    def _reference_is_in(self) -> bool:
        frame = self._frame
        if not frame.flagged:
            return True
        if frame.last.calibrating and not reference_has_ended(frame):
            return False
        return frame.separate or is_gap_free(frame)

    def _has_prescan(self) -> bool:
        """A separate reference shows that the scan is accelerated, even if the header does not."""
        frame = self._frame
        reference, lattice = frame.flagged_reference if frame.separate else None, frame.sampling.lattice
        undeclared = frame.grid.lattice.acceleration == 1
        return undeclared and reference is not None and can_calibrate(reference.data.shape[1:3], lattice)

    def _has_dense_centre(self) -> bool:
        sampling = self._frame.sampling
        box = dense_centre(sampling.mask)
        return box is not None and can_calibrate(sampling.mask[box].shape, sampling.lattice)


def reference_has_ended(frame: Frame) -> bool:
    """Whether the flagged line just added is known to be the last one."""
    declared = frame.grid.reference_lines
    return frame.last.marks_end or (declared is not None and len(frame.flagged) >= declared)


def is_gap_free(frame: Frame) -> bool:
    reference = frame.flagged_reference
    low, high = frame.flagged.bounds
    return reference is not None and reference.data.shape[1:3] == tuple(high - low + 1)
