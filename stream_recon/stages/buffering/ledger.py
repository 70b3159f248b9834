"""What the buffer remembers of the frames that it has sent on."""

from collections.abc import Iterator, Mapping

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.messages import KSpace
from stream_recon.model.records import Counters
from stream_recon.stages.buffering.grid import Grid, Row
from stream_recon.stages.buffering.lines import Kind

WAIT_ADVICE = "set buffer.wait_for_close=true to keep every frame open until the scan ends"
# Not the cardiac phases, whose limit is routinely a guess.
_COUNTED_LOOPS = ("slice", "contrast", "repetition", "set")


class Ledger:
    def __init__(self) -> None:
        self._lines: dict[Counters, Array] = {}

    def __contains__(self, counters: Counters) -> bool:
        return counters in self._lines

    def record(self, kspace: KSpace) -> None:
        self._lines[kspace.counters] = np.packbits([kspace.mask, kspace.sampling.region])

    def is_too_late(self, counters: Counters, line: Kind, row: Row, grid: Grid) -> bool:
        """Whether a sent frame could have used this line. A repeat of its lines is not late: it starts it anew."""
        if counters not in self._lines or (not line.imaging and grid.encoding.calibration_mode != "embedded"):
            return False
        if not grid.holds(row):
            raise grid.outside(row)
        acquired, region = np.unpackbits(self._lines[counters], count=2 * grid.limits.size).reshape(2, *grid.shape)
        if not region[row]:
            raise DataError(
                f"{counters}: the image was sent when header and flags called it complete, but it lacks lines "
                f"that came later; {WAIT_ADVICE}"
            )
        return not acquired[row] and line.average == 0

    def shortfalls(self, grids: Mapping[int, Grid]) -> Iterator[str]:
        for index, grid in grids.items():
            for loop in _COUNTED_LOOPS:
                sent = {getattr(counters, loop) for counters in self._lines if counters.encoding == index}
                if (limit := grid.encoding.limits.get(loop)) and 0 < len(sent) < limit.count:
                    yield f"the header announces {limit.count} {loop}s, but only {len(sent)} came"
                elif loop == "repetition":
                    # A real-time scan runs until it is stopped.
                    continue
                elif limit and sent and not limit.minimum <= min(sent) <= max(sent) <= limit.maximum:
                    yield (
                        f"the {loop} counter runs from {min(sent)} to {max(sent)}, "
                        f"but the header says {limit.minimum} to {limit.maximum}"
                    )
