"""Gadgetron's compound messages. Arrays have Gadgetron's memory layout, so its axis lists read backwards here."""

from dataclasses import dataclass, field

import numpy as np

from stream_recon.model.arrays import Array, read_only
from stream_recon.model.messages import Message, Meta, Readouts, Waveform

_LIMIT = [("minimum", "<u2"), ("centre", "<u2"), ("maximum", "<u2")]

# Its triples are (x, y, z), as on the wire.
SAMPLING_DESCRIPTION = np.dtype(
    [
        ("encoded_fov", "<f4", (3,)),
        ("recon_fov", "<f4", (3,)),
        ("encoded_matrix", "<u2", (3,)),
        ("recon_matrix", "<u2", (3,)),
        ("limits", _LIMIT, (3,)),
        ("padding", "<u2"),
    ]
)


@dataclass(frozen=True, eq=False)
class Bucket(Message):
    """Unsorted readouts between two triggers. A line can be both in `data` and in `reference`."""

    data: tuple[Readouts, ...] = ()
    reference: tuple[Readouts, ...] = ()
    waveforms: tuple[Waveform, ...] = ()

    @property
    def nbytes(self) -> int:
        return super().nbytes + sum(part.nbytes for part in (*self.data, *self.reference, *self.waveforms))


@dataclass(frozen=True, eq=False)
class ReconBuffer:
    """`data` (slice, S, N, coil, kz, ky, kx), `headers` (slice, S, N, kz, ky), and a SAMPLING_DESCRIPTION record."""

    data: Array
    headers: Array
    sampling: Array
    trajectory: Array | None = None
    density: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "data", read_only(self.data))


@dataclass(frozen=True, eq=False)
class ReconBit:
    data: ReconBuffer
    reference: ReconBuffer | None = None


@dataclass(frozen=True, eq=False)
class ReconData(Message):
    """Sorted k-space, a bit for each encoding space. The wire has no room for its `waveforms`."""

    bits: tuple[ReconBit, ...]
    waveforms: tuple[Waveform, ...] = ()

    @property
    def nbytes(self) -> int:
        buffers = [buffer for bit in self.bits for buffer in (bit.data, bit.reference) if buffer]
        return super().nbytes + sum(buffer.data.nbytes + buffer.headers.nbytes for buffer in buffers)


@dataclass(frozen=True, eq=False)
class ImageArray(Message):
    """`data` (slice, S, N, channel, z, y, x) and image `headers` (slice, S, N). `meta` is in their order, or empty."""

    data: Array
    headers: Array
    meta: tuple[Meta, ...] = ()
    waveforms: tuple[Waveform, ...] | None = None
    readout_headers: Array | None = None

    def __post_init__(self) -> None:
        self._protect("data")


@dataclass(frozen=True, eq=False)
class DependencyReply(Message):
    """What the server knows of an earlier measurement."""

    meta: Meta = field(default_factory=dict)
