"""Taking a batch of readouts apart into lines."""

from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from stream_recon.model.arrays import Array
from stream_recon.model.header import Limit, ScanHeader
from stream_recon.model.messages import Noise, Readouts
from stream_recon.model.records import Counters, Flag, has_flag
from stream_recon.model.roles import is_calibration_only
from stream_recon.stages.buffering.grid import Row


class Line(NamedTuple):
    """`row` holds the (partition, line) counters at first, and the place on the grid once the buffer has it."""

    row: Row
    average: int
    imaging: bool
    calibrating: bool
    marks_end: bool
    start: int
    stop: int
    measurement: int
    data: Array
    header: Array
    noise: Noise | None
    flipped: bool


def lines_of(readouts: Readouts) -> Iterator[tuple[Counters, Line]]:
    """Those that are k-space."""
    headers, index = readouts.headers, readouts.headers["idx"]
    keys = zip(headers["encoding_space_ref"].tolist(), *(index[n].tolist() for n in Counters._fields[1:]), strict=True)
    properties = zip(
        zip(index["kspace_encode_step_2"].tolist(), index["kspace_encode_step_1"].tolist(), strict=True),
        index["average"].tolist(),
        (~is_calibration_only(headers)).tolist(),
        has_flag(headers, Flag.CALIBRATION).tolist(),
        has_flag(headers, Flag.ANY_END).tolist(),
        headers["discard_pre"].tolist(),
        (readouts.data.shape[-1] - headers["discard_post"].astype(int)).tolist(),
        headers["measurement_uid"].tolist(),
        readouts.data,
        headers,
        [readouts.noise] * len(readouts),
        [readouts.flipped] * len(readouts),
        strict=True,
    )
    for skip, key, values in zip(has_flag(headers, Flag.NOT_KSPACE).tolist(), keys, properties, strict=True):
        if not skip:
            yield Counters(*key), Line(*values)


class ArrivalOrder:
    """Counters for a scan that has none: lines change fastest, then partitions, slices and repetitions."""

    def __init__(self, header: ScanHeader) -> None:
        self._header = header
        self._arrived: Counter[Counters] = Counter()

    def number(self, counters: Counters, line: Line, partitions: int) -> tuple[Counters, Line]:
        encoding = self._header.encoding(counters.encoding)
        ky = encoding.limits.get("ky", Limit())
        lines, first = (ky.count, ky.minimum) if ky.count > 1 else (encoding.encoded.matrix[1], 0)
        plane, y = divmod(self._arrived[counters], lines)
        frame, z = divmod(plane, partitions)
        repetition, slice_ = divmod(frame, encoding.limits.get("slice", Limit()).count)
        self._arrived[counters] += 1
        counters = counters._replace(slice=counters.slice + slice_, repetition=counters.repetition + repetition)
        return counters, line._replace(row=(z, first + y))
