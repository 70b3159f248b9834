"""Taking a batch of readouts apart into runs of lines that go to one frame in one way."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.fields import Fields, copy_headers
from stream_recon.model.header import Limit, ScanHeader
from stream_recon.model.messages import Noise, Readouts
from stream_recon.model.records import COUNTER_FIELDS, Counters, Flag, carries
from stream_recon.model.roles import means_calibration_only
from stream_recon.stages.buffering.grid import Grid, Row

_FRAME = Fields(Flag.NOT_KSPACE, *COUNTER_FIELDS)
_PLACED_ALIKE = Fields(
    Flag.NOT_KSPACE | Flag.CALIBRATION | Flag.ANY_END,
    *COUNTER_FIELDS,
    *("average", "discard_pre", "discard_post", "measurement_uid"),
)


class Kind(NamedTuple):
    """What the lines of a run share. Their samples from `start` to `stop` were acquired."""

    average: int
    imaging: bool
    calibrating: bool
    marks_end: bool
    start: int
    stop: int
    measurement: int
    noise: Noise | None
    flipped: bool


class Lines(NamedTuple):
    """`z` and `y` hold the partition and line counters at first, and the rows of the grid once the buffer has them."""

    kind: Kind
    z: Array
    y: Array
    data: Array
    headers: Array

    @property
    def size(self) -> int:
        return len(self.y)

    @property
    def where(self) -> tuple[Array | int, Array | slice]:
        """Their index into (kz, ky). For one line it is a slice, which is several times quicker."""
        if len(self.y) > 1:
            return self.z, self.y
        return self.z.item(), slice(y := self.y.item(), y + 1)

    def row(self, index: int) -> Row:
        return self.z.item(index), self.y.item(index)

    def rows(self) -> Iterator[Row]:
        return zip(self.z.tolist(), self.y.tolist(), strict=True)

    def part(self, which: slice | Array) -> "Lines":
        return Lines(self.kind, self.z[which], self.y[which], self.data[which], self.headers[which])

    def moved(self, dz: int, dy: int) -> "Lines":
        return Lines(self.kind, self.z + dz, self.y + dy, self.data, self.headers) if dz or dy else self


def runs_of(readouts: Readouts) -> Iterator[tuple[Counters, Lines]]:
    """Those that are k-space."""
    headers, data, index = readouts.headers, readouts.data, readouts.headers["idx"]
    z, y = index["kspace_encode_step_2"].astype(np.intp), index["kspace_encode_step_1"].astype(np.intp)
    for run, flags, (*counters, average, pre, post, measurement) in _PLACED_ALIKE.runs(headers):
        if not carries(flags, Flag.NOT_KSPACE):
            roles = not means_calibration_only(flags), carries(flags, Flag.CALIBRATION), carries(flags, Flag.ANY_END)
            kind = Kind(average, *roles, pre, data.shape[-1] - post, measurement, readouts.noise, readouts.flipped)
            yield Counters(*counters), Lines(kind, z[run], y[run], data[run], headers[run])


def average_into(means: Array, counts: Array, lines: Lines) -> None:
    """Take lines of distinct rows into `means` (coil, kz, ky, kx). What is there counts `counts` (kz, ky) times."""
    z, y = lines.where
    samples, before = lines.data.swapaxes(0, 1), counts[z, y]
    if np.count_nonzero(before):
        weight = before.astype(np.float32)[:, np.newaxis]
        samples = (means[:, z, y] * weight + samples) * (1 / (weight + 1))
    means[:, z, y] = samples
    counts[z, y] = before + 1


class ArrivalOrder:
    """Counters for a scan that has none: lines change fastest, then partitions, slices and repetitions."""

    def __init__(self, header: ScanHeader) -> None:
        self._header = header
        self._arrived: Counter[Counters] = Counter()

    def number(self, readouts: Readouts) -> Readouts:
        headers = copy_headers(readouts.headers)
        for run, not_kspace, values in _FRAME.runs(readouts.headers):
            if not not_kspace:
                self._number(Counters(*values), headers["idx"][run])
        return replace(readouts, headers=headers)

    def _number(self, counters: Counters, index: Array) -> None:
        grid = Grid(self._header, counters.encoding)
        ky = grid.encoding.limits.get("ky", Limit())
        lines, first = (ky.count, ky.minimum) if ky.count > 1 else (grid.encoding.encoded.matrix[1], 0)
        plane, y = np.divmod(self._arrived[counters] + np.arange(len(index)), lines)
        frame, z = np.divmod(plane, grid.shape[0])
        repetition, slice_ = np.divmod(frame, grid.encoding.limits.get("slice", Limit()).count)
        self._arrived[counters] += len(index)
        index["kspace_encode_step_1"], index["kspace_encode_step_2"] = first + y, z
        index["slice"], index["repetition"] = counters.slice + slice_, counters.repetition + repetition
