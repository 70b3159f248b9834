"""Gadgetron's compound messages. Arrays have Gadgetron's memory layout, so its axis lists read backwards here."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from stream_recon.model.arrays import Array, Shape, read_only
from stream_recon.model.messages import Message, Meta, Readouts, Waveform
from stream_recon.model.packed import PackedLines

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


class _ZeroFilled:
    """A field that is given an array or PackedLines, and always reads as an array."""

    def __get__(self, buffer: "ReconBuffer | None", owner: type) -> Array:
        if buffer is None:
            raise AttributeError("the field has no default")
        held = vars(buffer)
        if "_dense" not in held:
            held["_dense"] = read_only(buffer.lines.dense())
        dense: Array = held["_dense"]
        return dense

    def __set__(self, buffer: "ReconBuffer", value: Array | PackedLines) -> None:
        vars(buffer).update({"lines": value} if isinstance(value, PackedLines) else {"_dense": read_only(value)})


@dataclass(frozen=True, eq=False)
class ReconBuffer:
    """`data` (slice, S, N, coil, kz, ky, kx), `headers` (slice, S, N, kz, ky), and a SAMPLING_DESCRIPTION record.

    `lines` are the same samples without the zeros between them. Either may be given as `data`, and the other is made
    when it is first read, so ask for the `shape` and `size` here.
    """

    data: _ZeroFilled = _ZeroFilled()
    headers: Array  # type: ignore[misc]  # The descriptor is no default.
    sampling: Array  # type: ignore[misc]
    trajectory: Array | None = None
    density: Array | None = None

    @functools.cached_property
    def lines(self) -> PackedLines:
        return PackedLines.of(self.data)

    @property
    def shape(self) -> Shape:
        return self._held.shape

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def nbytes(self) -> int:
        return self._held.nbytes + self.headers.nbytes

    @property
    def samples(self) -> Sequence[Array]:
        """In the form that is at hand, so that neither is made from the other."""
        return self._held.blocks if isinstance(self._held, PackedLines) else [self._held]

    @property
    def _held(self) -> Array | PackedLines:
        return self.data if "_dense" in vars(self) else self.lines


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
        return super().nbytes + sum(buffer.nbytes for buffer in buffers)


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
