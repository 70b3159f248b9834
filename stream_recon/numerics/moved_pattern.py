"""The centre of a sampling pattern, moved onto the lines that it skips."""

import functools
import math
from dataclasses import dataclass

import numpy as np

from stream_recon.model.arrays import Array, Shape
from stream_recon.model.sampling import Lattice, Sampling
from stream_recon.numerics.reference import Box, dense_centre

_STEPS_BEYOND_REFERENCE = 3
_LEAST_LINES_BEYOND = 10
# Wavelets and FFTs like even sizes.
_REACH_MULTIPLE = 4
_PATTERNS_KEPT = 32


@dataclass(frozen=True)
class MovedPattern:
    """`sampling` covers the frame's `lines`, and lacks the acquired lines that are `held_out`.

    Those and the other masks leave out the rim of the piece, where a kernel finds too few neighbours.
    """

    lines: Box
    sampling: Sampling
    held_out: Array
    acquired: Array
    missing: Array


def moved_pattern(sampling: Sampling, whole: bool = False) -> MovedPattern:
    """Half a step on, round the same reference block. Unless `whole`, only that block and a few steps beyond."""
    masks = sampling.mask.tobytes(), sampling.region.tobytes()
    return _moved(*masks, sampling.mask.shape, sampling.lattice, sampling.coset, whole)


@functools.lru_cache(_PATTERNS_KEPT)
def _moved(acquired: bytes, due: bytes, shape: Shape, lattice: Lattice | None, coset: int, whole: bool) -> MovedPattern:
    mask, region = (np.frombuffer(lines, bool).reshape(shape) for lines in (acquired, due))
    block = _reference_block(mask)
    steps = (lattice.rz, lattice.ry) if lattice else _usual_steps(mask & ~block, region & ~block)
    lines = (slice(0, shape[0]), slice(0, shape[1])) if whole else _central_lines(block, steps)
    shift = steps[0] // 2, steps[1] // 2
    kz, ky = np.ix_(*map(range, mask[lines].shape))
    if lattice:
        moved = lattice.coset(kz + lines[0].start - shift[0], ky + lines[1].start - shift[1]) == coset
        coset = int(lattice.coset(kz, ky)[moved][0])
    else:
        # A block that grew would cover the brightest of the lines to be held out.
        moved = np.roll(mask & ~block, shift, (0, 1))[lines]
    given = (moved | block[lines]) & region[lines]
    inner = np.zeros_like(given)
    rims = (step // 2 + 1 if size > 4 * step else 0 for step, size in zip(steps, given.shape, strict=True))
    inner[tuple(slice(rim, size - rim) for rim, size in zip(rims, given.shape, strict=True))] = True
    kept, skipped = mask[lines] & inner, (region & ~mask)[lines] & inner
    return MovedPattern(lines, Sampling(given, region[lines], slice(0), lattice, coset), kept & ~given, kept, skipped)


def _reference_block(mask: Array) -> Array:
    block, box = np.zeros_like(mask), dense_centre(mask)
    if box and all(n > 2 or n == size for n, size in zip(mask[box].shape, mask.shape, strict=True)):
        block[box] = True
    return block


def _usual_steps(mask: Array, region: Array) -> tuple[int, int]:
    """The distance between acquired lines along kz and ky, judged on the central half of k-space."""
    middle = tuple(slice(size // 4, size - size // 4) for size in mask.shape)
    axes = max(sum(size > 1 for size in mask.shape), 1)
    step = max(math.ceil((region[middle].sum() / max(mask[middle].sum(), 1)) ** (1 / axes)), 2)
    return min(step, len(mask)), min(step, mask.shape[1])


def _central_lines(block: Array, steps: tuple[int, int]) -> Box:
    """The k-space centre stays at N // 2."""
    offsets = np.abs(np.argwhere(block) - np.array(block.shape) // 2).max(axis=0, initial=0)
    beyond = np.maximum(_STEPS_BEYOND_REFERENCE * np.array(steps), _LEAST_LINES_BEYOND if 1 in block.shape else 0)
    reaches = -(-(offsets + beyond) // _REACH_MULTIPLE) * _REACH_MULTIPLE
    kz, ky = (
        slice(size // 2 - reach, size // 2 + reach) if 2 * reach < size else slice(0, size)
        for size, reach in zip(block.shape, reaches.tolist(), strict=True)
    )
    return kz, ky
