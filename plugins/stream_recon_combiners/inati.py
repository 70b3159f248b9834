"""Coil sensitivities by power iteration on the patch about each pixel (Inati, Hansen and Kellman)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from stream_recon import Array
from stream_recon.numerics import map_blocks

# Coils times pixels: enough to outweigh a block's margins, few enough for the cache.
_BLOCK_SAMPLES = 1 << 16
_LEAST_SIDE = 8
_TINY = np.finfo(np.float32).tiny


def inati_maps(coil_images: Array, patch: Sequence[int] = (5, 7, 7), steps: int = 3) -> Array:
    """Unit sensitivities (coil, z, y, x) that carry the object's smooth phase: combine with their conjugate.

    `patch` is (z, y, x) and wraps round the edges. An even size grows by one, and an axis of one pixel ignores its own.
    Where a whole patch is zero, so is the map.
    """
    coils, nz, ny, nx = coil_images.shape
    rz, ry, rx = reach = [size // 2 if length > 1 else 0 for size, length in zip(patch, (nz, ny, nx), strict=True)]
    rows = _BLOCK_SAMPLES // (coils * nx)
    side = max(math.isqrt(rows) if nz > 1 else rows, _LEAST_SIDE)
    maps = np.empty(coil_images.shape, np.complex64)

    def estimate(corner: tuple[int, int]) -> None:
        z, y = corner
        planes, lines = np.arange(z - rz, min(z + side, nz) + rz) % nz, np.arange(y - ry, min(y + side, ny) + ry) % ny
        block = coil_images[:, planes[:, np.newaxis], lines].take(np.arange(-rx, nx + rx), axis=-1, mode="wrap")
        maps[:, z : z + side, y : y + side] = _dominant_modes(block, reach, steps)[..., :nx]

    for _ in map_blocks(estimate, itertools.product(range(0, nz, side), range(0, ny, side))):
        pass
    return maps


def _sliding_sums(values: Array, size: int, stride: int) -> Array:
    """Of `size` entries of a flat array that lie `stride` apart, by doubling. The result is that much shorter.

    A running sum would drown dim pixels in the rounding of bright ones.
    """
    sums, count = values, 1
    for digit in f"{size:b}"[1:]:
        sums, count = sums[: -count * stride] + sums[count * stride :], 2 * count
        if digit == "1":
            sums = sums[:-stride]
            sums += values[count * stride :]
            count += 1
    return sums


def _patch_sums(values: Array, reach: Sequence[int]) -> Array:
    """For each patch of (n, z, y, x), at its first corner. The last columns, where none fits, hold no useful value."""
    for axis, margin in enumerate(reach, start=1):
        if margin:
            shape = list(values.shape)
            shape[axis] -= 2 * margin if axis < 3 else 0
            sums = _sliding_sums(values.reshape(-1), 2 * margin + 1, math.prod(shape[axis + 1 :]))
            if axis < 3:
                values = np.ascontiguousarray(np.lib.stride_tricks.as_strided(sums, shape, values.strides))
            else:
                values = np.concatenate([sums, np.zeros(2 * margin, sums.dtype)]).reshape(shape)
    return values


def _unit(vectors: Array) -> Array:
    squares = np.square(vectors.view(np.float32)).sum(axis=0)
    vectors *= (1 / np.sqrt(squares[..., ::2] + squares[..., 1::2] + _TINY)).astype(np.complex64)
    return vectors


def _dominant_modes(block: Array, reach: Sequence[int], steps: int) -> Array:
    """Each pixel's Hermitian matrix is held as its upper diagonals, so that every operation runs along the pixels."""
    block = np.ascontiguousarray(block, np.complex64)
    block *= 1 / max(np.abs(block.view(np.float32)).max(), _TINY)
    conjugate = block.conj()
    main, *upper = (_patch_sums(conjugate[: len(block) - k] * block[k:], reach) for k in range(len(block)))
    mode = start = _unit(_patch_sums(block, reach))
    for _ in range(steps):
        product, mirrored, conjugate = main * mode, np.zeros_like(mode), mode.conj()
        for k, diagonal in enumerate(upper, start=1):
            product[:-k] += diagonal * mode[k:]
            mirrored[k:] += diagonal * conjugate[:-k]
        product += mirrored.conj()
        mode = _unit(product)
    return mode.conj() * _unit((start * mode).sum(axis=0, keepdims=True))
