"""Sending each repetition on when it is finished, in a chain that would otherwise hold the whole scan.

BucketToBufferGadget sorts repetitions into buffers of their own, so the images are the same either way.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from stream_recon import Array, Bucket, Context, DataError, Encoding, Flag, Limit, Stage, has_flag
from stream_recon_gadgets.core.buffers import BucketToBuffer
from stream_recon_gadgets.core.images import ImageArraySplit
from stream_recon_gadgets.core.lines import LOOPS, counter, joined_headers, only_calibrates

_FRAME_LOOPS = tuple(name for name in LOOPS if name != "repetition")
_SPANNED = {"kz": "kspace_encode_step_2", "ky": "kspace_encode_step_1", "segment": "segment"}


def goes_unnoticed(context: Context) -> bool:
    """Whether only stock gadgets would see the smaller buckets, and would give the same images in the same order."""
    stages, encodings = list(context.downstream.values()), context.header.encodings
    takers = [stage for stage in stages if Bucket in stage.takes]
    if len(encodings) != 1 or len(takers) != 1 or not isinstance(sorter := takers[0], BucketToBuffer):
        return False
    within = {sorter.N_dimension, sorter.S_dimension} - {"slice"} | (set() if sorter.split_slices else {"slice"})
    # Buffers are sent in the order of these counters first.
    slower = set(LOOPS[: LOOPS.index("repetition")]) - within
    counts = {name: encodings[0].limits.get(name, Limit()).count for name in LOOPS}
    return (
        counts["repetition"] > 1
        and "repetition" not in within
        and all(counts[name] == 1 for name in slower)
        and all(map(_is_stock, stages))
        # Until then, each message has all the waveforms of its bucket.
        and any(isinstance(stage, ImageArraySplit) for stage in stages)
    )


def _is_stock(stage: Stage) -> bool:
    return type(stage).__module__.partition(".")[0] == __name__.partition(".")[0] and stage.hosts is None


def _frames(headers: Array) -> set[tuple[int, ...]]:
    return set(zip(*(counter(headers, name).tolist() for name in _FRAME_LOOPS), strict=True))


class Repetitions:
    """Follows the k-space lines of a scan. Once a repetition gives way to another unfinished, all the rest is held."""

    def __init__(self, encoding: Encoding) -> None:
        self._encoding = encoding
        self._open: list[Array] | None = []
        self._number = -1
        self._sent: set[int] = set()
        self._referenced = encoding.acceleration == (1, 1)

    def finished_before(self, headers: Array) -> bool:
        """Whether all that came before these lines, which are of one repetition, can be sent."""
        number = int(headers["idx"]["repetition"][0])
        if number in self._sent:
            raise DataError(
                f"readout {headers['scan_counter'][0]} belongs to repetition {number}, which its last-in-slice flags "
                "and the header's limits showed to be finished; set send_finished_repetitions to false"
            )
        finished = False
        if self._open and number != self._number:
            finished = self._number == self._due and self._is_finished(self._open)
            self._open = [] if finished else None
        if finished:
            self._sent.add(self._number)
        if self._open is not None:
            self._open.append(headers)
        self._number = number
        return finished

    @property
    def _due(self) -> int:
        return self._encoding.limits["repetition"].minimum + len(self._sent)

    def _is_finished(self, parts: Sequence[Array]) -> bool:
        """Each frame that the header declares has been flagged as ended, and there is a reference if one is needed."""
        headers, limits = joined_headers(parts), self._encoding.limits
        self._referenced |= bool(has_flag(headers, Flag.CALIBRATION).any())
        imaging = ~only_calibrates(headers)
        ended = _frames(headers[imaging & has_flag(headers, Flag.LAST_IN_SLICE)])
        loops = [limits.get(name, Limit()) for name in _FRAME_LOOPS]
        declared = itertools.product(*(range(limit.minimum, limit.maximum + 1) for limit in loops))
        if (
            not self._referenced
            or ended != _frames(headers)
            or ended != set(itertools.islice(declared, len(ended) + 1))
        ):
            return False
        # Some scanners set the flag at the end of each partition or segment.
        return all(
            np.ptp(counter(headers, name)[imaging]) + 2 * step > limits[axis].count
            for (axis, name), step in zip(_SPANNED.items(), (*self._encoding.acceleration, 1), strict=True)
            if axis in limits
        )
