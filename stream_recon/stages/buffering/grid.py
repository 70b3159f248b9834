"""Where in k-space a readout's counters put it."""

from typing import NamedTuple

import numpy as np

from stream_recon.model.errors import DataError
from stream_recon.model.header import Limit, ScanHeader
from stream_recon.model.sampling import Lattice

Row = tuple[int, int]

_MAX_LINES = 1 << 24


class _Axis(NamedTuple):
    size: int
    shift: int
    limits: slice


def _axis(matrix: int, limit: Limit | None) -> _Axis:
    if limit is None or limit.count < 2:
        # Pulseq's 2D scans claim two partitions.
        size = 1 if limit and matrix == 2 else matrix
        return _Axis(size, 0, slice(0, size))
    size = max(matrix, limit.count)
    centre = limit.centre if limit.minimum < limit.centre <= limit.maximum else limit.minimum + limit.count // 2
    # Should the centre push lines off the grid, they are moved back in: that costs a phase ramp, not resolution.
    first = min(max(size // 2 - centre + limit.minimum, 0), size - limit.count)
    return _Axis(size, first - limit.minimum, slice(first, first + limit.count))


class Grid:
    """The (kz, ky) grid of one encoding space, and what its header leads us to expect on it."""

    def __init__(self, header: ScanHeader, index: int) -> None:
        self.encoding = encoding = header.encoding(index)
        self._z = _axis(encoding.encoded.matrix[0], encoding.limits.get("kz"))
        self._y = _axis(encoding.encoded.matrix[1], encoding.limits.get("ky"))
        self.shape = (self._z.size, self._y.size)
        if self._z.size * self._y.size > _MAX_LINES:
            raise DataError(f"the header asks for {self._y.size} x {self._z.size} lines, more than any scan has")
        self.centre = (self._z.size // 2, self._y.size // 2)
        self.limits = np.zeros(self.shape, bool)
        self.limits[self._z.limits, self._y.limits] = True
        self.averages = encoding.limits.get("average", Limit()).count
        rz, ry = encoding.acceleration
        self.lattice = Lattice(ry, rz if self._z.size > 1 else 1)
        self.reference_lines = _declared_reference_lines(header, three_dimensional=self._z.size > 1)

    def row(self, partition: int, line: int) -> Row:
        return partition + self._z.shift, line + self._y.shift

    def holds(self, row: Row) -> bool:
        return 0 <= row[0] < self.shape[0] and 0 <= row[1] < self.shape[1]

    def outside(self, row: Row) -> DataError:
        return DataError(
            f"line {row[1] - self._y.shift}, partition {row[0] - self._z.shift} lies outside the header's k-space "
            f"of {self.shape[1]} lines and {self.shape[0]} partitions"
        )


def _declared_reference_lines(header: ScanHeader, three_dimensional: bool) -> int | None:
    """Siemens' converter states the size of the reference among the user parameters."""
    for prefix in ("EmbeddedRefLines", "RefLines"):
        names = [f"{prefix}E1", f"{prefix}E2"][: 1 + three_dimensional]
        values = [header.user_parameters.get(name, "") for name in names]
        if all(value.isdecimal() and int(value) for value in values):
            return int(np.prod([int(value) for value in values]))
    return None
