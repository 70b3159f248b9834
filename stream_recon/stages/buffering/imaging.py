"""The imaging lines of one frame."""

import math
import mmap

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Noise
from stream_recon.model.records import Counters
from stream_recon.numerics.fourier import resize
from stream_recon.stages.buffering.grid import Grid, Row
from stream_recon.stages.buffering.lines import Lines, average_into


def require_shape(counters: Counters, lines: Lines, shape: tuple[int, ...]) -> None:
    if (own := lines.data.shape[1:]) != shape:
        raise DataError(f"{counters}: readouts of {own} and of {shape} (coils, samples) cannot share a k-space")


def line_energy(lines: Array) -> Array:
    """Of each line in (line, coil, sample)."""
    return np.asarray(np.square(np.abs(lines), dtype=np.float64).sum(axis=(1, 2)))


def _zeros_on_demand(shape: tuple[int, ...], dtype: type[np.generic]) -> Array:
    """Skipped partitions take no memory. NumPy would ask for huge pages, each of which holds an acquired one too."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    try:
        return np.frombuffer(mmap.mmap(-1, size, access=mmap.ACCESS_COPY), dtype).reshape(shape)
    except OSError as error:
        raise MemoryError(f"cannot allocate {size >> 20} MiB for a k-space of the shape {shape}") from error


class ImagingLines:
    """`data` holds the mean of each row's `hits` lines, so that it can be sent on without a copy."""

    def __init__(self, grid: Grid, first: Lines) -> None:
        _, coils, samples = first.data.shape
        self.data = (_zeros_on_demand if grid.lattice.rz > 1 else np.zeros)((coils, *grid.shape, samples), np.complex64)
        self.hits = np.zeros(grid.shape, np.int32)
        self.flipped = np.zeros(grid.shape, bool)
        self.readout = slice(first.kind.start, first.kind.stop)
        # Of the line nearest the centre.
        self.noise: Noise | None = None
        self._header = first.headers[:1]
        self._distance = sum(grid.shape)

    @property
    def header(self) -> Array:
        return self._header.reshape(()).copy()

    def add(self, lines: Lines, grid: Grid) -> None:
        kind, where = lines.kind, lines.where
        average_into(self.data, self.hits, lines)
        self.flipped[where] = kind.flipped
        self.readout = slice(min(self.readout.start, kind.start), max(self.readout.stop, kind.stop))
        distances = grid.distance[where]
        if (distance := distances.item(nearest := distances.argmin())) < self._distance:
            self._distance, self._header, self.noise = distance, lines.headers[nearest : nearest + 1], kind.noise

    def move(self, shape: tuple[int, int], centre: Row) -> None:
        """Onto a grid of that shape, whose centre is now at `centre`."""
        self.hits, self.flipped = (resize(array, shape, centre) for array in (self.hits, self.flipped))
        samples = self.data.shape[-1]
        self.data = resize(self.data, (*shape, samples), (*centre, samples // 2))

    def energy(self) -> Array:
        """Of each (kz, ky) line."""
        energy, acquired = np.zeros(self.hits.shape), self.hits > 0
        for coil in self.data:
            energy[acquired] += line_energy(coil[acquired][:, np.newaxis])
        return energy

    def not_zero(self, mask: Array) -> Array:
        """Those of the rows in `mask` that hold anything. One sample settles it for nearly all."""
        filled = mask & (self.data[0, :, :, self.data.shape[-1] // 2] != 0)
        for coil in self.data:
            if not (unsure := mask & ~filled).any():
                break
            filled[unsure] = coil[unsure].any(axis=-1)
        return np.asarray(filled)
