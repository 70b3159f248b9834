"""The geometry of a GRAPPA kernel, and the kernel itself."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_recon import Array, Calibration, Lattice

# Columns in one matrix product: enough to keep BLAS efficient, few enough to stay in the cache.
_BLOCK_COLUMNS = 1024


def _around_gap(count: int, step: int, phase: int = 0) -> list[int]:
    """The `count` positions phase + n * step nearest to the gap that starts at 0."""
    candidates = range(phase - count * step, phase + (count + 1) * step, step)
    middle = step / 2 if step > 1 else 0
    return sorted(sorted(candidates, key=lambda position: abs(position - middle))[:count])


@dataclass(frozen=True, eq=False)
class Stencil:
    """Which lines predict which: `sources` and `targets` are (kz, ky) offsets from an acquired line, the anchor.

    Each source line contributes `width` samples about the target's kx.
    """

    sources: Array
    targets: Array
    width: int

    @classmethod
    def on(cls, lattice: Lattice, size: tuple[int, ...]) -> "Stencil":
        """For a kernel of (partitions, lines, samples) acquired points, whose targets are one cell of the lattice."""
        partitions, lines, width = size
        sources = [
            (kz, ky)
            for kz in _around_gap(partitions, lattice.rz)
            for ky in _around_gap(lines, lattice.ry, lattice.shift * (kz // lattice.rz) % lattice.ry)
        ]
        targets = [(kz, ky) for kz in range(lattice.rz) for ky in range(lattice.ry)][1:]
        return cls(np.array(sources), np.array(targets), width)

    @property
    def bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest (kz, ky) offset."""
        offsets = np.concatenate([self.sources, self.targets])
        return offsets.min(axis=0), offsets.max(axis=0)

    @property
    def span(self) -> tuple[int, int, int]:
        """The smallest (kz, ky, kx) block that the stencil fits in."""
        low, high = self.bounds
        return int(high[0] - low[0] + 1), int(high[1] - low[1] + 1), self.width

    def unknowns(self, coils: int) -> int:
        return len(self.sources) * self.width * coils

    def gather(self, data: Array, anchors: Array, columns: slice) -> Array:
        """The sources of `anchors` (n, 2) at the kx in `columns`, as (source x kx offset x coil, anchor x kx).

        Beyond the edges of `data` they are zero.
        """
        count = columns.stop - columns.start
        lines = gather_lines(data, self.sources, anchors, columns.start - self.width // 2, count + self.width - 1)
        windows = np.lib.stride_tricks.sliding_window_view(lines, count, axis=-1)
        windows = windows.reshape(len(self.sources), len(data), *windows.shape[1:])
        return windows.transpose(0, 3, 1, 2, 4).reshape(self.unknowns(len(data)), -1)


def gather_lines(data: Array, offsets: Array, anchors: Array, first: int, samples: int) -> Array:
    """(offset x coil, anchor, kx): `samples` from kx `first` on, of the lines at these (kz, ky) offsets, or zeros."""
    start, stop = max(first, 0), min(first + samples, data.shape[-1])
    lines = np.zeros((len(offsets), len(data), len(anchors), samples), data.dtype)
    positions = offsets[:, np.newaxis] + anchors
    offset, anchor = np.nonzero(((positions >= 0) & (positions < data.shape[1:3])).all(axis=-1))
    kz, ky = positions[offset, anchor].T
    lines[offset, :, anchor, start - first : stop - first] = data[:, kz, ky, start:stop].swapaxes(0, 1)
    return lines.reshape(-1, len(anchors), samples)


def anchor_blocks(anchors: Array, columns: slice, block_columns: int = _BLOCK_COLUMNS) -> Iterator[Array]:
    step = max(block_columns // (columns.stop - columns.start), 1)
    return (anchors[start : start + step] for start in range(0, len(anchors), step))


def outermost(anchors: Array) -> Array:
    """Which of these (n, 2) lines, which fill a block, lie on its rim."""
    low, high = anchors.min(axis=0), anchors.max(axis=0)
    return (((anchors == low) | (anchors == high)) & (high > low)).any(axis=1) | (len(anchors) == 1)


@dataclass(frozen=True, eq=False)
class GrappaKernel(Calibration):
    """`weights` is (source x kx offset x coil, target x coil): one product gives all targets of all coils."""

    lattice: Lattice
    stencil: Stencil
    weights: Array
