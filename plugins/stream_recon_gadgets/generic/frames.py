"""One encoding space of a ReconData as frames, each with its sampling and its reference."""

import functools
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from stream_recon import Array, Counters, DataError, Encoding, Lattice, ReconBuffer, Reference, Sampling
from stream_recon.numerics import analyse_sampling, make_reference
from stream_recon_gadgets.generic.buffers import check_pair, check_slices, extent, limits_of
from stream_recon_gadgets.generic.labels import central_readouts

Index = tuple[int, ...]


@dataclass(frozen=True)
class Group:
    """The frames that share the reference at `index`. Indices are (slice, S, N)."""

    index: Index
    frames: list[Index]


class Frames:
    """`reference` has been cropped to its sampled part. Frames without any line belong to no group."""

    def __init__(self, space: int, encoding: Encoding, buffer: ReconBuffer, reference: ReconBuffer) -> None:
        check_pair(buffer.shape, reference.shape)
        if buffer.headers.shape[:3] != buffer.shape[:3]:
            raise DataError(f"the buffer has {buffer.shape[:3]} frames but headers for {buffer.headers.shape[:3]}")
        check_slices(buffer, reference)
        self.space = space
        self.encoding = encoding
        self.buffer = buffer
        self.reference = reference
        self.count = buffer.shape[:3]
        self.shape = buffer.shape[4:]
        self.lines = buffer.lines.acquired
        self.centre_lines = central_readouts(buffer.headers, encoding)
        kz, ky, self.readout = map(extent, limits_of(buffer), self.shape)
        self._due = np.zeros(self.shape[:2], bool)
        self._due[kz, ky] = True
        self._samplings: dict[bytes, Sampling] = {}

    def reference_index(self, frame: Index) -> Index:
        return tuple(min(index, count - 1) for index, count in zip(frame, self.reference.shape, strict=False))

    @functools.cached_property
    def groups(self) -> list[Group]:
        members: dict[Index, list[Index]] = {}
        for frame in map(tuple, np.argwhere(self.lines.any(axis=(3, 4))).tolist()):
            members.setdefault(self.reference_index(frame), []).append(frame)
        return [Group(index, frames) for index, frames in members.items()]

    @property
    def acquired(self) -> Iterable[Index]:
        return (frame for group in self.groups for frame in group.frames)

    def counters(self, frame: Index) -> Counters:
        return Counters(self.space, *(int(self.centre_lines[frame]["idx"][name]) for name in Counters._fields[1:]))

    def sampling_of(self, lines: Array) -> Sampling:
        key = lines.tobytes()
        if key not in self._samplings:
            self._samplings[key] = analyse_sampling(lines, self.readout, self._due)
        return self._samplings[key]

    def sampling(self, frame: Index) -> Sampling:
        return self.sampling_of(self.lines[frame])

    def lattice_lines(self, frame: Index) -> Array:
        """The frame's lines, without those that lie between the lines of its lattice."""
        sampling = self.sampling(frame)
        if sampling.lattice is None:
            return sampling.mask
        return sampling.mask & (sampling.lattice.coset(*np.indices(self.shape[:2])) == sampling.coset)

    def whole_reference(self, group: Group) -> Reference:
        kz, ky, kx = limits_of(self.reference)
        origin = self.encoding.calibration_mode or "embedded"
        centre, counters = (kz.centre, ky.centre, kx.centre - kx.minimum), self.counters(group.frames[0])
        data = self.reference.lines.frame(group.index)
        if not self.reference.lines.acquired[group.index].any():
            raise DataError(f"{counters} has no reference lines, or they are all zero")
        return Reference(data, centre, "separate" if origin == "external" else origin, counters)

    def dense_reference(self, group: Group, corners: bool = True) -> Reference:
        """The reference or, if it has gaps, its gap-free centre. Empty `corners` do not count as gaps."""
        whole = self.whole_reference(group)
        lines = self.reference.lines.acquired[group.index]
        if lines.all() or (corners and analyse_sampling(lines, self.readout).kind == "full"):
            return whole
        block = make_reference(whole.data, lines, slice(0, None), (whole.centre[0], whole.centre[1]))
        if block is None:
            raise DataError(
                f"{whole.counters} is {self.sampling(group.frames[0])} and cannot be calibrated: it has no reference "
                "(ACS) lines, no densely sampled centre, and no frames that fill each other's gaps"
            )
        return Reference(block.data, (*block.centre[:2], whole.centre[2]), whole.origin, whole.counters)

    def stated_lattice(self) -> Lattice:
        rz, ry = self.encoding.acceleration
        return Lattice(ry, rz if self.shape[0] > 1 else 1)

    def noise_scale(self, lattice_only: bool) -> tuple[float, float]:
        """The factor that restores unit noise to zero-filled images, and the acceleration that it makes up for.

        As in Gadgetron, the first slice and S stand for all, and frames that lack no line are left alone.
        """
        first = self.groups[0].frames[0][:2]
        frames = [frame for frame in self.acquired if frame[:2] == first]
        lines = sum(int((self.lattice_lines(frame) if lattice_only else self.lines[frame]).sum()) for frame in frames)
        acceleration = self.lines[first].size / lines
        readout = self.shape[2] / (self.readout.stop - self.readout.start)
        return (float(np.sqrt(acceleration * readout)) if acceleration > 1 else 1.0), acceleration
