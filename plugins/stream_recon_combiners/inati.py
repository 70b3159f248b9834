"""Coil sensitivities by power iteration on the patch about each pixel (Inati, Hansen and Kellman)."""

import itertools
from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from stream_recon import Array
from stream_recon.numerics import map_blocks

# Samples in the patches of one block of rows: enough to outweigh the margins.
_BLOCK_SAMPLES = 1 << 19
_TINY = np.finfo(np.float32).tiny


def inati_maps(coil_images: Array, patch: Sequence[int] = (5, 7, 7), steps: int = 3) -> Array:
    """Unit sensitivities (coil, z, y, x) that carry the object's smooth phase: combine with their conjugate.

    `patch` is (z, y, x) and wraps round the edges. An even size grows by one, and an axis of one pixel ignores its own.
    Where a whole patch is zero, so is the map.
    """
    coils, nz, ny, nx = coil_images.shape
    rz, ry, rx = (size // 2 if length > 1 else 0 for size, length in zip(patch, (nz, ny, nx), strict=True))
    rows = max(_BLOCK_SAMPLES // (coils * nx * (2 * rz + 1) * (2 * ry + 1)), 1)
    maps = np.empty(coil_images.shape, np.complex64)

    def estimate(corner: tuple[int, int]) -> None:
        z, y = corner
        planes, lines = np.arange(z - rz, z + rz + 1) % nz, np.arange(y - ry, min(y + rows, ny) + ry) % ny
        slab = coil_images[:, planes[:, np.newaxis], lines].take(np.arange(-rx, nx + rx), axis=-1, mode="wrap")
        maps[:, z, y : y + rows] = _dominant_modes(slab, ry, rx, steps).transpose(2, 0, 1)

    for _ in map_blocks(estimate, itertools.product(range(nz), range(0, ny, rows))):
        pass
    return maps


def _patches(pixels: Array, ry: int, rx: int) -> Array:
    """(y, x, patch pixel, coil) from (y, x, z, coil). Each is contiguous, and overlaps its neighbours in x."""
    columns = np.ascontiguousarray(sliding_window_view(pixels, 2 * ry + 1, axis=0).swapaxes(-1, -2))
    height = columns.shape[2] * columns.shape[3]
    rows = columns.reshape(len(columns), -1, pixels.shape[-1])
    return sliding_window_view(rows, (2 * rx + 1) * height, axis=1)[:, ::height].swapaxes(-1, -2)


def _unit(vectors: Array) -> Array:
    parts = vectors.view(np.float32)
    norms = np.sqrt(np.einsum("...c,...c->...", parts, parts, dtype=np.float64))
    return (parts / np.maximum(norms, _TINY).astype(np.float32)[..., np.newaxis]).view(np.complex64)


def _dominant_modes(slab: Array, ry: int, rx: int, steps: int) -> Array:
    """(y, x, coil) for the middle plane of `slab` (coil, z, y, x), without its margins."""
    pixels = np.array(slab.transpose(2, 3, 1, 0), np.complex64, order="C")
    pixels /= max(np.abs(pixels.view(np.float32)).max(), _TINY)
    patches = _patches(pixels, ry, rx)
    mode = start = _unit(np.ones(patches.shape[2], np.complex64) @ patches)
    for _ in range(steps):
        combined = (patches @ mode[..., np.newaxis]).conj()
        mode = _unit((combined.swapaxes(-1, -2) @ patches)[..., 0, :].conj())
    return mode.conj() * _unit(np.einsum("...c,...c->...", start, mode)[..., np.newaxis])
