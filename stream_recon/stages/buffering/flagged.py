"""The lines of one frame that are flagged as calibration."""

from collections.abc import Iterable

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.stages.buffering.grid import Row
from stream_recon.stages.buffering.lines import Lines, average_into

_MIN_PRESCAN_LINES = 5


class FlaggedLines:
    """Its length is the number of rows. They may lie outside the grid: a separate scan has its own numbering."""

    def __init__(self, runs: Iterable[Lines] = ()) -> None:
        self.runs: list[Lines] = []
        self._rows: set[Row] = set()
        self._rows_of_average: dict[int, set[Row]] = {}
        # The row that was added last, and the measurement that it came from.
        self._newest = (0, 0), 0
        self._bounds: tuple[Array, Array] | None = None
        for lines in runs:
            self.add(lines)

    def __len__(self) -> int:
        return len(self._rows)

    def add(self, lines: Lines) -> None:
        """Either one line, or lines of rows that are all new."""
        self.runs.append(lines)
        if lines.row(-1) not in self._rows:
            self._newest, self._bounds = (lines.row(-1), lines.kind.measurement), None
        self._rows.update(lines.rows())
        self._rows_of_average.setdefault(lines.kind.average, set()).update(lines.rows())

    def new_rows(self, lines: Lines) -> int:
        """How many of the lines come before the first whose row is here already."""
        return next((n for n, row in enumerate(lines.rows()) if row in self._rows), lines.size)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest (kz, ky)."""
        if self._bounds is None:
            rows = _rows_of(self.runs)
            self._bounds = rows.min(axis=1), rows.max(axis=1)
        return self._bounds

    @property
    def fills_bounds(self) -> bool:
        low, high = self.bounds
        return bool(len(self) == np.prod(high - low + 1))

    @property
    def could_be_prescan(self) -> bool:
        return len(self) >= _MIN_PRESCAN_LINES and self.fills_bounds

    @property
    def calibration_only(self) -> list[Lines]:
        return [lines for lines in self.runs if not lines.kind.imaging]

    @property
    def calibration_only_rows(self) -> tuple[Array, Array]:
        z, y = _rows_of(self.calibration_only)
        return z, y

    def is_left_by(self, lines: Lines) -> bool:
        """Whether the first of the lines belongs to another scan than these."""
        (newest, measurement), row = self._newest, lines.row(0)
        if lines.kind.measurement != measurement:
            return True
        return row in self._rows_of_average.get(lines.kind.average, ()) and (lines.kind.imaging or row != newest)

    def first_at(self, row: Row) -> Array:
        """The (coil, sample) data that came first for this row."""
        return next(lines.data[n] for lines in self.runs for n, other in enumerate(lines.rows()) if other == row)


def _rows_of(runs: list[Lines]) -> Array:
    if not runs:
        return np.empty((2, 0), np.intp)
    return np.array([np.concatenate([lines.z for lines in runs]), np.concatenate([lines.y for lines in runs])])


def paste(runs: Iterable[Lines], target: Array) -> Array:
    """Overwrite the rows of `target` (coil, kz, ky, kx) with the means of their lines, and say which those were."""
    counts = np.zeros(target.shape[1:3], np.int32)
    for lines in runs:
        average_into(target, counts, lines)
    return counts > 0
