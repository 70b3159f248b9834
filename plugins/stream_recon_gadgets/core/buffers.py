"""Sorting the readouts of a bucket into k-space buffers."""

import itertools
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
    PackedLines,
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
from stream_recon_gadgets.core.lines import ANY_CASE, LOOPS, counter, joined_headers, take_headers

Dimension = Annotated[
    Literal["none", "average", "contrast", "phase", "repetition", "set", "segment", "slice"], ANY_CASE
]
_Key = tuple[int, ...]

_NO_DATA = ReconBuffer(np.zeros(0, np.complex64), np.zeros(0, READOUT_HEADER), np.zeros((), SAMPLING_DESCRIPTION))
_NO_HEADER = np.zeros(1, READOUT_HEADER)
_NO_HEADER["version"] = _NO_HEADER["available_channels"] = _NO_HEADER["active_channels"] = 1
# A large buffer with this many rows for each line comes from a broken counter, and would exhaust the memory.
_MAX_ROWS_PER_LINE = 1000
_HARMLESS_SAMPLES = 1 << 20


class _Lines:
    """One encoding space's lines, of the data or of the reference, with their places in the buffers.

    `origins` are each line's batch and its row there.
    `frame_axes` name the counters of (slice, S, N). Lines that differ in a counter of `key_axes` never share a buffer.
    """

    def __init__(
        self,
        batches: Sequence[Readouts],
        origins: Array,
        headers: Array,
        layout: Layout,
        frame_axes: Sequence[str],
        key_axes: Sequence[str],
    ) -> None:
        self._batches, self._origins, self._headers, self._layout = batches, origins, headers, layout
        frames = np.array([counter(headers, name) for name in frame_axes])
        frames -= frames.min(axis=1, keepdims=True)
        self._shape = (*(frames.max(axis=1) + 1).tolist(), layout.kz.size, layout.ky.size)
        self._places = np.array([*frames, layout.kz.indices(headers), layout.ky.indices(headers)]).T
        inside = np.flatnonzero((self._places >= 0).all(axis=1))
        self.complete = len(inside) == len(headers)
        keys = np.array([counter(headers, name)[inside] for name in key_axes])
        order = np.lexsort(keys)
        starts = np.flatnonzero(np.diff(keys[:, order], prepend=-1).any(axis=0))
        names = map(tuple, keys[:, order[starts]].T.tolist())
        self.groups: dict[_Key, Array] = dict(zip(names, np.split(inside[order], starts)[1:], strict=True))

    def buffer(self, key: _Key) -> ReconBuffer | None:
        if (chosen := self.groups.get(key)) is None:
            return None
        headers, (owners, rows) = take_headers(self._headers, chosen), self._origins[chosen].T
        used, owners = np.unique(owners, return_inverse=True)
        batches = [self._batches[owner] for owner in used.tolist()]
        counts, coils, samples = np.array([batch.data.shape for batch in batches]).T
        if coils.min() != coils.max():
            raise DataError(f"readouts of {coils.min()} and of {coils.max()} coils belong to the same buffer")
        samples = samples[owners]
        length, starts = self._layout.readout(headers, samples)
        size = math.prod(self._shape)
        if size > _MAX_ROWS_PER_LINE * len(self._headers) and size * length * int(coils[0]) > _HARMLESS_SAMPLES:
            raise DataError(f"the counters of {len(self._headers)} readouts span a buffer of {size} lines")

        places = np.ravel_multi_index(tuple(self._places[chosen].T), self._shape)
        # Of a repeated line, the last copy stays.
        latest = np.full(size, -1)
        np.maximum.at(latest, places, np.arange(len(places)))
        latest = latest.reshape(self._shape)
        spans = np.array([owners, starts, headers["discard_pre"], samples - headers["discard_post"]]).T
        if (samples == length).all() and (spans[:, 1:] == (0, 0, length)).all():
            numbers = np.append((counts.cumsum() - counts)[owners] + rows, -1)[latest]
            lines = PackedLines([batch.data for batch in batches], numbers)
        else:
            filled, targets = np.unique(places, return_inverse=True)
            block = np.zeros((len(filled), coils[0], length), np.complex64)
            _copy(block, targets, [batch.data for batch in batches], rows, spans)
            lines = PackedLines.at(latest >= 0, [block])
        trajectory = None
        if (first := batches[0].trajectory) is not None:
            trajectory = np.zeros((*self._shape, length, first.shape[-1]), np.float32)
            paths = [None if batch.trajectory is None else batch.trajectory.swapaxes(1, 2) for batch in batches]
            _copy(trajectory.reshape(size, length, -1).swapaxes(1, 2), places, paths, rows, spans)
        placed = take_headers(joined_headers([headers, _NO_HEADER]), latest)
        return ReconBuffer(lines, placed, self._layout.sampling(headers[0], int(samples[0])), trajectory)


def _copy(into: Array, targets: Array, sources: Sequence[Array | None], rows: Array, spans: Array) -> None:
    """For each line, `spans` has its source, where its samples go, and the first and the end of those to be kept."""
    changes = np.flatnonzero(np.diff(spans, axis=0).any(axis=1)) + 1
    for first, end in itertools.pairwise([0, *changes.tolist(), len(spans)]):
        owner, start, low, high = spans[first].tolist()
        if (source := sources[owner]) is not None:
            into[targets[first:end], :, start : start + high - low] = source[rows[first:end], :, low:high]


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
        headers = joined_headers(batch.headers for batch in batches)
        counts = np.array([len(batch) for batch in batches], np.intp)
        owners = np.repeat(np.arange(len(batches)), counts)
        origins = np.column_stack([owners, np.arange(len(owners)) - (counts.cumsum() - counts)[owners]])
        found = {}
        for space in np.unique(headers["encoding_space_ref"]).tolist():
            wanted = headers["encoding_space_ref"] == space
            # Navigators and the like would overwrite k-space, unless they have an encoding space to themselves.
            kspace = wanted & ~has_flag(headers, Flag.NOT_KSPACE)
            chosen = np.flatnonzero(kspace if kspace.any() else wanted)
            own = take_headers(headers, chosen)
            layout = Layout(self._header.encoding(space), own, _has_parallel_imaging(self._header, space), reference)
            found[space] = _Lines(batches, origins[chosen], own, layout, self._frame_axes, self._key_axes)
        return found
