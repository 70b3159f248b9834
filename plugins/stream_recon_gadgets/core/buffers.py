"""Sorting the readouts of a bucket into k-space buffers."""

import math
from collections.abc import Iterator, Sequence
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_recon import (
    READOUT_HEADER,
    SAMPLING_DESCRIPTION,
    Array,
    Bucket,
    Context,
    DataError,
    Flag,
    GadgetProperties,
    Message,
    Readouts,
    ReconBit,
    ReconBuffer,
    ReconData,
    ScanHeader,
    Stage,
    WarnOnce,
    has_flag,
    require_finite,
)
from stream_recon_gadgets.core.layout import Layout
from stream_recon_gadgets.core.lines import ANY_CASE, LOOPS, counter, joined_headers

Dimension = Annotated[
    Literal["none", "average", "contrast", "phase", "repetition", "set", "segment", "slice"], ANY_CASE
]
_Key = tuple[int, ...]

_NO_DATA = ReconBuffer(np.zeros(0, np.complex64), np.zeros(0, READOUT_HEADER), np.zeros((), SAMPLING_DESCRIPTION))
# A large buffer with this many rows for each line comes from a broken counter, and would exhaust the memory.
_MAX_ROWS_PER_LINE = 1000
_HARMLESS_SAMPLES = 1 << 24


class _Lines:
    """One encoding space's lines, of the data or of the reference, with their places in the buffers.

    `frame_axes` name the counters of (slice, S, N). Lines that differ in a counter of `key_axes` never share a buffer.
    """

    def __init__(
        self,
        lines: Sequence[tuple[Readouts, int]],
        headers: Array,
        layout: Layout,
        frame_axes: Sequence[str],
        key_axes: Sequence[str],
    ) -> None:
        self._lines, self._headers, self._layout = lines, headers, layout
        frames = np.array([counter(headers, name) for name in frame_axes])
        frames -= frames.min(axis=1, keepdims=True)
        self._shape = (*(frames.max(axis=1) + 1).tolist(), layout.kz.size, layout.ky.size)
        self._places = np.array([*frames, layout.kz.indices(headers), layout.ky.indices(headers)]).T
        inside = np.flatnonzero((self._places >= 0).all(axis=1))
        self.complete = len(inside) == len(headers)
        self.groups: dict[_Key, list[int]] = {}
        keys = np.array([counter(headers, name) for name in key_axes]).T
        for line, key in zip(inside.tolist(), keys[inside].tolist(), strict=True):
            self.groups.setdefault(tuple(key), []).append(line)

    def buffer(self, key: _Key) -> ReconBuffer | None:
        if not (chosen := self.groups.get(key)):
            return None
        lines, headers = [self._lines[line] for line in chosen], self._headers[chosen]
        coils, samples = np.array([batch.data.shape[1:] for batch, _ in lines]).T
        if coils.min() != coils.max():
            raise DataError(f"readouts of {coils.min()} and of {coils.max()} coils belong to the same buffer")
        length, starts = self._layout.readout(headers, samples)
        rows = math.prod(self._shape)
        if rows > _MAX_ROWS_PER_LINE * len(self._lines) and rows * length * int(coils[0]) > _HARMLESS_SAMPLES:
            raise DataError(f"the counters of {len(self._lines)} readouts span a buffer of {rows} lines")

        data = np.zeros((*self._shape[:3], coils[0], *self._shape[3:], length), np.complex64)
        placed = np.zeros(self._shape, READOUT_HEADER)
        placed["version"] = placed["available_channels"] = placed["active_channels"] = 1
        first = lines[0][0].trajectory
        trajectory = None if first is None else np.zeros((*self._shape, length, first.shape[-1]), np.float32)
        by_line = np.moveaxis(data, 3, -2)
        spans = np.array([starts, headers["discard_pre"], samples - headers["discard_post"]]).T.tolist()
        for (batch, row), place, (start, low, high) in zip(lines, self._places[chosen].tolist(), spans, strict=True):
            index, target = tuple(place), slice(start, start + high - low)
            by_line[index][:, target] = batch.data[row, :, low:high]
            placed[index] = batch.headers[row]
            if trajectory is not None and batch.trajectory is not None:
                trajectory[index][target] = batch.trajectory[row, low:high]
        return ReconBuffer(data, placed, self._layout.sampling(headers[0], int(samples[0])), trajectory)


def _has_parallel_imaging(header: ScanHeader, space: int) -> bool:
    encoding = header.encoding(space)
    return bool(encoding.calibration_mode) or max(encoding.acceleration) > 1 or "parallelImaging>" in header.xml


class BucketToBuffer(Stage, GadgetProperties):
    """Sort a bucket into k-space: a ReconData for each combination of the counters that have no axis in it."""

    name = "BucketToBufferGadget"
    takes = (Bucket,)
    makes = (ReconData,)

    N_dimension: Dimension = Field("none", description="The counter along the buffer's N axis.")
    S_dimension: Dimension = Field("none", description="The counter along the buffer's S axis.")
    split_slices: bool = Field(False, description="Send each slice on its own.")
    ignore_segment: bool = Field(False, description="Put all segments into the same buffer.")

    def start(self, context: Context) -> None:
        self._header = context.header
        self._warn = WarnOnce()
        # Slices have an axis of their own.
        loops = ["none" if name == "slice" else name for name in (self.S_dimension, self.N_dimension)]
        self._frame_axes = ["none" if self.split_slices else "slice", *loops]
        merged = [*self._frame_axes, "segment" if self.ignore_segment else "none"]
        self._key_axes = [name for name in (*LOOPS, "segment") if name not in merged]

    def process(self, message: Bucket) -> Iterator[Message]:
        data, reference = self._by_space(message.data, False), self._by_space(message.reference, True)
        parts = [*data.items(), *reference.items()]
        if not all(lines.complete for _, lines in parts):
            yield from self._warn("readouts that lie outside the encoded matrix were left out")
        for key in sorted({key for _, lines in parts for key in lines.groups}):
            spaces = range(max(space for space, lines in parts if key in lines.groups) + 1)
            yield ReconData(
                tuple(
                    ReconBit(
                        (data[space].buffer(key) if space in data else None) or _NO_DATA,
                        reference[space].buffer(key) if space in reference else None,
                    )
                    for space in spaces
                ),
                message.waveforms,
            )

    def _by_space(self, batches: Sequence[Readouts], reference: bool) -> dict[int, _Lines]:
        for batch in batches:
            require_finite(batch)
        headers = joined_headers(batches)
        lines = [(batch, row) for batch in batches for row in range(len(batch))]
        found = {}
        for space in np.unique(headers["encoding_space_ref"]).tolist():
            wanted = headers["encoding_space_ref"] == space
            # Navigators and the like would overwrite k-space, unless they have an encoding space to themselves.
            kspace = wanted & ~has_flag(headers, Flag.NOT_KSPACE)
            chosen = np.flatnonzero(kspace if kspace.any() else wanted)
            own = headers[chosen]
            layout = Layout(self._header.encoding(space), own, _has_parallel_imaging(self._header, space), reference)
            found[space] = _Lines([lines[n] for n in chosen.tolist()], own, layout, self._frame_axes, self._key_axes)
        return found
