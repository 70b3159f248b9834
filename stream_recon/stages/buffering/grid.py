"""Where in k-space a readout's counters put it."""

import copy
import functools
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_recon.model.arrays import Array, read_only
from stream_recon.model.errors import DataError
from stream_recon.model.header import Limit, ScanHeader
from stream_recon.model.limits import require_within
from stream_recon.model.sampling import Lattice, Sampling
from stream_recon.numerics.sampling import analyse_sampling

Row = tuple[int, int]

_REMEMBERED_PATTERNS = 16


class _Axis(NamedTuple):
    size: int
    shift: int
    limits: slice
    centre_counter: int | None = None


def _axis(matrix: int, limit: Limit | None) -> _Axis:
    if limit is None or limit.count < 2:
        # Pulseq's 2D scans claim two partitions.
        size = 1 if limit and matrix == 2 else matrix
        return _Axis(size, 0, slice(0, size))
    size = max(matrix, limit.count)
    centre = limit.centre if limit.minimum < limit.centre <= limit.maximum else limit.minimum + limit.count // 2
    # Should the centre push lines off the grid, they are moved back in: that costs a phase ramp, not resolution.
    first = min(max(size // 2 - centre + limit.minimum, 0), size - limit.count)
    return _Axis(size, first - limit.minimum, slice(first, first + limit.count), centre)


class Grid:
    """The (kz, ky) grid of one encoding space, and what its header leads us to expect on it."""

    def __init__(self, header: ScanHeader, index: int) -> None:
        self.encoding = encoding = header.encoding(index)
        self.declared_separate = encoding.calibration_mode in ("separate", "external")
        self.renumbered = (False, False)
        self._lay_out(*(_axis(encoding.encoded.matrix[n], encoding.limits.get(k)) for n, k in enumerate(("kz", "ky"))))
        self.averages = encoding.limits.get("average", Limit()).count
        self.reference_lines = _declared_reference_lines(header, three_dimensional=self._z.size > 1)

    def _lay_out(self, z: _Axis, y: _Axis) -> None:
        self._z, self._y = z, y
        self.shape = (z.size, y.size)
        require_within("kspace_lines", z.size * y.size, f"the header asks for {y.size} x {z.size} lines", DataError)
        self.centre = (z.size // 2, y.size // 2)
        self.limits = np.zeros(self.shape, bool)
        self.limits[z.limits, y.limits] = True
        self.distance = np.add.outer(*(abs(np.arange(size, dtype=np.int32) - size // 2) for size in self.shape))
        self._analysed = functools.lru_cache(_REMEMBERED_PATTERNS)(functools.partial(_analyse, self.limits))
        rz, ry = self.encoding.acceleration
        self.lattice = Lattice(ry, rz if z.size > 1 else 1)

    def _with(self, axis: int, changed: _Axis) -> "Grid":
        grid = copy.copy(self)
        grid._lay_out(*((self._z, changed) if axis else (changed, self._y)))
        return grid

    def renumber(self, axis: int, step: int) -> "Grid":
        """The grid for counters that are `step` higher than the header says."""
        old = (self._z, self._y)[axis]
        grid = self._with(axis, _Axis(old.size, old.shift - step, old.limits))
        grid.renumbered = (self.renumbered[0] or axis == 0, self.renumbered[1] or axis == 1)
        return grid

    def flatten(self, row: int) -> "Grid":
        return self._with(0, _Axis(1, self._z.shift - row, slice(0, 1)))

    def centre_on(self, axis: int, row: int, enlarge: bool) -> "Grid":
        """Limits that then reach beyond the grid are cut, unless it is to be enlarged for them."""
        old = (self._z, self._y)[axis]
        size = max(old.size, 2 * (row - old.limits.start), 2 * (old.limits.stop - row)) if enlarge else old.size
        step = size // 2 - row
        limits = slice(max(old.limits.start + step, 0), min(old.limits.stop + step, size))
        return self._with(axis, _Axis(size, old.shift + step, limits))

    def stated_centre(self, axis: int) -> list[int]:
        """The row that the header's limits call the centre, if they do."""
        _, shift, _, counter = (self._z, self._y)[axis]
        return [] if counter is None else [counter + shift]

    def row(self, partition: int, line: int) -> Row:
        return partition + self._z.shift, line + self._y.shift

    def holds(self, row: Row) -> bool:
        return 0 <= row[0] < self.shape[0] and 0 <= row[1] < self.shape[1]

    def inside(self, z: Array, y: Array) -> Array:
        return np.asarray((z >= 0) & (z < self.shape[0]) & (y >= 0) & (y < self.shape[1]))

    def sampling(self, mask: Array, readout: slice) -> Sampling:
        """The frames of a scan take turns among a few patterns, and share their analysis."""
        return self._analysed(mask.tobytes(), readout.start, readout.stop)

    def outside(self, row: Row) -> DataError:
        return DataError(
            f"line {row[1] - self._y.shift}, partition {row[0] - self._z.shift} lies outside the header's k-space "
            f"of {self.shape[1]} lines and {self.shape[0]} partitions; correct the header's matrix or limits"
        )


def _analyse(limits: Array, mask: bytes, start: int, stop: int) -> Sampling:
    sampling = analyse_sampling(np.frombuffer(mask, bool).reshape(limits.shape), slice(start, stop), limits)
    return replace(sampling, region=read_only(sampling.region))


def _declared_reference_lines(header: ScanHeader, three_dimensional: bool) -> int | None:
    """Siemens' converter states the size of the reference among the user parameters."""
    for prefix in ("EmbeddedRefLines", "RefLines"):
        names = [f"{prefix}E1", f"{prefix}E2"][: 1 + three_dimensional]
        values = [header.user_parameters.get(name, "") for name in names]
        if all(value.isdecimal() and len(value) < 6 and int(value) for value in values):
            return math.prod(map(int, values))
    return None
