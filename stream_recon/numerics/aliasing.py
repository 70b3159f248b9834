"""Coil images of zero-filled k-space, from transforms no larger than its lines need."""

import functools
import math
import operator
from collections.abc import Iterator, Sequence

import numpy as np

from stream_recon.model.arrays import Array, Shape
from stream_recon.numerics.fourier import ifft
from stream_recon.numerics.threads import map_blocks

_BLOCK_SAMPLES = 1 << 18


class AliasedFrame:
    """Lines that lie R apart give an image that repeats R times but for a phase ramp, so one tile of it is enough.

    `lines` are (line, coil, kx), and `rows` their kz and their ky in a k-space of `sizes` (kz, ky).
    """

    def __init__(self, lines: Array, rows: Sequence[Array], sizes: Shape) -> None:
        self._lines, (_, self._coils, self._width) = lines, lines.shape
        self._sizes, self._steps, self._offsets, self._places = sizes, [], [], []
        for size, indices in zip(sizes, rows, strict=True):
            step = int(np.gcd.reduce(indices - indices[:1], initial=size))
            self._steps.append(step)
            self._offsets.append(int(indices[:1].sum() - size // 2) % step)
            self._places.append(((indices - size // 2) // step + size // step // 2) % (size // step))
        self._tile = [size // step for size, step in zip(self._sizes, self._steps, strict=True)]

    def _tiles(self, coils: slice) -> Array:
        """(coil, z, y, x), about the middle of the image."""
        lines = self._lines[:, coils]
        kspace = np.zeros((lines.shape[1], *self._tile, self._width), np.complex64)
        kspace[:, self._places[0], self._places[1]] = lines.swapaxes(0, 1)
        return ifft(kspace)

    def _blocks(self, coils: int) -> Iterator[slice]:
        step = max(_BLOCK_SAMPLES // (math.prod(self._tile) * self._width), 1)
        return (slice(start, min(start + step, coils)) for start in range(0, coils, step))

    def _tile_indices(self) -> list[Array]:
        """For z and for y, which pixel of the tile each of the image repeats."""
        return [(np.arange(n) - n // 2 + m // 2) % m for n, m in zip(self._sizes, self._tile, strict=True)]

    def root_sum_of_squares(self) -> Array:
        def power(coils: slice) -> Array:
            parts = self._tiles(coils).view(np.float32)
            return np.asarray(np.einsum("c...,c...->...", parts, parts))

        squares = functools.reduce(np.add, map_blocks(power, self._blocks(self._coils)))
        tile = np.sqrt((squares[..., ::2] + squares[..., 1::2]) / math.prod(self._steps))
        return np.asarray(tile[np.ix_(*self._tile_indices())])

    def weighted(self, weights: Array, scale: float = 1) -> Array:
        """The sum (z, y, x) of the first coils' images under `weights`, times `scale`."""
        (sz, sy), (mz, my), (z, y) = self._steps, self._tile, self._tile_indices()

        def total(coils: slice) -> Array:
            tiles = np.roll(self._tiles(coils), (-z[0], -y[0]), (1, 2))[:, np.newaxis, :, np.newaxis]
            own = weights[coils].reshape(-1, sz, mz, sy, my, self._width)
            image, product = own[0] * tiles[0], np.empty(own.shape[1:], np.complex64)
            for factor, tile in zip(own[1:], tiles[1:], strict=True):
                image += np.multiply(factor, tile, out=product)
            return np.asarray(image)

        image = functools.reduce(operator.iadd, map_blocks(total, self._blocks(len(weights))))
        turns = (r * (np.arange(n) - n // 2) / n for r, n in zip(self._offsets, self._sizes, strict=True))
        ramp = np.exp(2j * np.pi * np.add.outer(*turns)) * (scale / math.sqrt(sz * sy))
        image = image.reshape(*self._sizes, self._width)
        image *= ramp.astype(np.complex64)[..., np.newaxis]
        return np.asarray(image)
