"""Coil sensitivities by power iteration on the patch about each pixel (Inati, Hansen and Kellman)."""

import itertools
import math
from collections import deque
from collections.abc import Sequence

import numpy as np

from stream_recon import Array
from stream_recon.numerics import map_blocks

# Coils times pixels: enough to outweigh the margins and the cost of each NumPy call, few enough for the cache.
_BLOCK_SAMPLES = 1 << 17
_LEAST_ROWS = 16
_SLAB_PLANES = 48
_CACHE_LINE = 8
_TINY = np.finfo(np.float32).tiny


def inati_maps(coil_images: Array, patch: Sequence[int] = (5, 7, 7), steps: int = 3) -> Array:
    """Unit sensitivities (coil, z, y, x) that carry the object's smooth phase: combine with their conjugate.

    `patch` is (z, y, x) and wraps round the edges. An even size grows by one, and an axis of one pixel ignores its own.
    Where a whole patch is zero, so is the map.
    """
    coils, nz, ny, nx = coil_images.shape
    rz, ry, rx = (size // 2 if length > 1 else 0 for size, length in zip(patch, (nz, ny, nx), strict=True))
    rows = math.ceil(ny / math.ceil(ny / max(_BLOCK_SAMPLES // (coils * nx), _LEAST_ROWS)))
    coil_images = np.ascontiguousarray(coil_images, np.complex64)
    parts = coil_images.view(np.float32)
    gain = 1 / float(max(parts.max(), -parts.min(), _TINY))
    maps = np.empty(coil_images.shape, np.complex64)

    def estimate(corner: tuple[int, int]) -> None:
        z, y = corner
        end = min(y + rows, ny)
        planes, lines = np.arange(z - rz, min(z + _SLAB_PLANES, nz) + rz) % nz, np.arange(y - ry, end + ry) % ny
        strip = _Strip(coils, end - y, nx, ry, rx)
        window: deque[Array] = deque()
        for plane in planes:
            window.append(strip.patch_sums(coil_images[:, plane, lines], gain))
            if len(window) > 2 * rz:
                sums = window.popleft()
                for later in window:
                    sums += later
                maps[:, z, y:end] = strip.dominant_modes(sums, steps)
                z += 1

    for _ in map_blocks(estimate, itertools.product(range(0, nz, _SLAB_PLANES), range(0, ny, rows))):
        pass
    return maps


def _aligned(*shape: int) -> Array:
    """Vector stores that straddle cache lines take twice as long."""
    spare = np.empty(math.prod(shape) + _CACHE_LINE, np.complex64)
    start = -(spare.ctypes.data // spare.itemsize) % _CACHE_LINE
    return spare[start : start - _CACHE_LINE].reshape(shape)


def _sliding_sums(values: Array, size: int, stride: int, spare: Sequence[Array], out: Array) -> None:
    """Of `size` entries that lie `stride` apart along the last axis, by doubling, as far as `out` reaches.

    A running sum would drown dim pixels in the rounding of bright ones.
    """
    doublings = [doubles for digit in f"{size:b}"[1:] for doubles in ((True, False) if digit == "1" else (True,))]
    sums, count = values, 1
    for step, doubles in enumerate(doublings):
        shift, count = count * stride, 2 * count if doubles else count + 1
        length = out.shape[-1] + (size - count) * stride
        target = out if count == size else spare[step % 2][..., :length]
        sums = np.add(sums[..., :length], (sums if doubles else values)[..., shift : shift + length], out=target)
    if size == 1:
        out[:] = values[..., : out.shape[-1]]


class _Strip:
    """Works on some rows of a plane, as flat arrays in which each row has its margins, so that all runs along pixels.

    The sums of a patch are those of the coils' values, and then the upper diagonals of their Hermitian matrix.
    """

    def __init__(self, coils: int, rows: int, columns: int, ry: int, rx: int) -> None:
        self._ry, self._rx, self._columns = ry, rx, columns
        self._width = -(-(columns + 2 * rx) // _CACHE_LINE) * _CACHE_LINE
        self._pixels = rows * self._width
        self._block, self._conjugate, self._products = _aligned(3, coils, (rows + 2 * ry) * self._width)
        # The sums along x reach beyond the last row, even where there are no margins above and below.
        self._spare = _aligned(2, coils, (rows + max(2 * ry, 1)) * self._width)
        self._tall = _aligned(coils * self._pixels + 2 * rx)
        self._tall[coils * self._pixels :] = 0
        self._ends = np.cumsum([coils, *range(coils, 0, -1)]).tolist()

    def patch_sums(self, lines: Array, gain: float) -> Array:
        """(sum, pixel) of (coil, row, x), whose rows include the margins."""
        block, coils, rx, nx = self._block, len(lines), self._rx, self._columns
        rows = block.reshape(coils, -1, self._width)
        np.multiply(lines, gain, out=rows[..., rx : rx + nx])
        margins = np.r_[:rx, rx + nx : self._width]
        rows[..., margins] = rows[..., (margins - rx) % nx + rx]
        np.conjugate(block, out=self._conjugate)
        sums = _aligned(self._ends[-1], self._pixels)
        self._sum(block, sums[:coils])
        for k, (start, end) in enumerate(itertools.pairwise(self._ends)):
            self._sum(np.multiply(self._conjugate[: coils - k], block[k:], out=self._products[k:]), sums[start:end])
        return sums

    def _sum(self, values: Array, out: Array) -> None:
        spare, tall = [array[: len(values)] for array in self._spare], self._tall[-out.size - 2 * self._rx :]
        _sliding_sums(values, 2 * self._ry + 1, self._width, spare, tall[: out.size].reshape(out.shape))
        _sliding_sums(tall, 2 * self._rx + 1, 1, [array.reshape(-1) for array in self._spare], out.reshape(-1))

    def dominant_modes(self, sums: Array, steps: int) -> Array:
        """(coil, row, x)"""
        start, main, *upper = np.split(sums, self._ends[:-1])
        flat = (
            array.reshape(-1)[: start.size] for array in (self._block, self._conjugate, self._products, *self._spare)
        )
        conjugate, mirrored, term, *modes = (array.reshape(start.shape) for array in flat)
        mode = _unit(start)
        for step in range(steps):
            product = np.multiply(main, mode, out=modes[step % 2])
            np.conjugate(mode, out=conjugate)
            for k, diagonal in enumerate(upper, start=1):
                product[:-k] += np.multiply(diagonal, mode[k:], out=term[k:])
                np.multiply(diagonal, conjugate[:-k], out=(mirrored if k == 1 else term)[k:])
                if k > 1:
                    mirrored[k:] += term[k:]
            product[1:] += np.conjugate(mirrored[1:], out=mirrored[1:])
            mode = _unit(product)
        phase = _unit(np.multiply(start, mode, out=term).sum(axis=0, keepdims=True))
        np.multiply(np.conjugate(mode, out=term), phase, out=term)
        return term.reshape(len(term), -1, self._width)[..., : self._columns]


def _unit(vectors: Array) -> Array:
    parts = vectors.view(np.float32)
    squares = np.einsum("cp,cp->p", parts, parts)
    vectors *= (1 / np.sqrt(squares[::2] + squares[1::2] + _TINY)).astype(np.complex64)
    return vectors
