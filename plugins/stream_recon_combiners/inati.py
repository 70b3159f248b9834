"""Coil sensitivities by power iteration on the patch about each pixel (Inati, Hansen and Kellman)."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from stream_recon import Array
from stream_recon.numerics import map_blocks

# Entries of the coil-by-coil matrices that one tile holds, before its margins.
_TILE_ENTRIES = 1 << 18
_Tile = tuple[slice, ...]


def inati_maps(coil_images: Array, patch: Sequence[int] = (5, 7, 7), steps: int = 3) -> Array:
    """Unit sensitivities (coil, z, y, x) that carry the object's smooth phase: combine with their conjugate.

    `patch` is (z, y, x) and wraps round the edges. An even size grows by one, and an axis of one pixel ignores its own.
    Where a whole patch is zero, so is the map.
    """
    coils, *shape = coil_images.shape
    reach = [size // 2 if length > 1 else 0 for size, length in zip(patch, shape, strict=True)]
    maps = np.empty(coil_images.shape, np.complex64)

    def estimate(tile: _Tile) -> None:
        block = coil_images
        for axis, (part, margin) in enumerate(zip(tile, reach, strict=True), start=1):
            block = _wrapped(block, axis, part.start - margin, part.stop + margin)
        maps[(slice(None), *tile)] = _dominant_modes(block, reach, steps)

    for _ in map_blocks(estimate, _tiles(shape, max(_TILE_ENTRIES // coils**2, 512))):
        pass
    return maps


def _wrapped(array: Array, axis: int, start: int, stop: int) -> Array:
    inside = start >= 0 and stop <= array.shape[axis]
    return array[(*[slice(None)] * axis, slice(start, stop) if inside else np.arange(start, stop) % array.shape[axis])]


def _tiles(shape: Sequence[int], pixels: int) -> list[_Tile]:
    """Near cubes, whose margins are the smallest."""
    counts = [1] * len(shape)
    while math.prod(sizes := [-(-length // count) for length, count in zip(shape, counts, strict=True)]) > pixels:
        counts[sizes.index(max(sizes))] += 1
    cuts = (
        [slice(start, min(start + size, length)) for start in range(0, length, size)]
        for length, size in zip(shape, sizes, strict=True)
    )
    return list(itertools.product(*cuts))


def _patch_sums(values: Array, reach: Sequence[int]) -> Array:
    """Over the first axes, which lose their margins. Running sums would drown dim pixels in the rounding of bright."""
    parts = values.view(np.float32)
    for axis, margin in enumerate(reach):
        if margin:
            length = parts.shape[axis]
            offsets = np.arange(length) - np.arange(length - 2 * margin)[:, np.newaxis]
            band = ((offsets >= 0) & (offsets <= 2 * margin)).astype(np.float32)
            summed = band @ parts.reshape(math.prod(parts.shape[:axis]), length, -1)
            parts = summed.reshape(*parts.shape[:axis], -1, *parts.shape[axis + 1 :])
    return parts.view(np.complex64)


def _unit(vectors: Array) -> Array:
    parts = vectors.view(np.float32)
    norms = np.sqrt(np.einsum("...c,...c->...", parts, parts, dtype=np.float64))
    return (parts / np.maximum(norms, np.finfo(np.float32).tiny).astype(np.float32)[..., np.newaxis]).view(np.complex64)


def _dominant_modes(block: Array, reach: Sequence[int], steps: int) -> Array:
    pixels = np.array(np.moveaxis(block, 0, -1), np.complex64, order="C")
    pixels /= max(np.abs(pixels.view(np.float32)).max(), np.finfo(np.float32).tiny)
    grams = _patch_sums(pixels.conj()[..., np.newaxis] * pixels[..., np.newaxis, :], reach)
    mode = start = _unit(_patch_sums(pixels, reach))
    for _ in range(steps):
        mode = _unit((grams @ mode[..., np.newaxis])[..., 0])
    phase = _unit(np.einsum("...c,...c->...", start, mode)[..., np.newaxis])
    return np.moveaxis(mode.conj() * phase, -1, 0)
