"""The normal equations of a weighted fit, from the way in which its equations overlap along the readout.

The Gram matrix has a block for each pair (i, j) of kx offsets. Its first row of blocks is a correlation. Every other
block equals the one at (i - 1, j - 1), but for the few places where an equation's weight differs from its neighbour's.
"""

from typing import NamedTuple

import numpy as np

from stream_recon import Array
from stream_recon.numerics import gram_of_blocks, map_blocks
from stream_recon_grappa.kernel import Stencil, anchor_blocks, gather_lines
from stream_recon_grappa.segments import Segments

_BLOCK_COLUMNS = 2048


class Moments(NamedTuple):
    """sources^H sources, sources^H targets and |targets|^2"""

    gram: Array
    cross: Array
    target_energy: float


def weighted_moments(data: Array, stencil: Stencil, anchors: Array, weights: Array) -> Moments:
    """For an equation at each of the `weights` (anchor, kx). Products have the precision of `data`, sums double."""
    width, lines, coils = stencil.width, len(stencil.sources), len(data)
    rows, unknowns = lines * coils, stencil.unknowns(coils)
    padded = np.pad(weights.astype(data.real.dtype), ((0, 0), (1, 1)))
    lags, energy = _correlations(data, stencil, anchors, padded[:, 1:-1])
    cross = lags[:, rows:].conj().reshape(width, -1, lines, coils).transpose(2, 0, 3, 1)
    blocks = _from_first_row(lags[:, :rows], _changes(data, stencil, anchors, -np.diff(padded)))
    full = blocks.reshape(width, lines, coils, width, lines, coils).transpose(1, 0, 2, 4, 3, 5)
    return Moments(full.reshape(unknowns, unknowns), cross.reshape(unknowns, -1), energy)


def _correlations(data: Array, stencil: Stencil, anchors: Array, weights: Array) -> tuple[Array, float]:
    """(j, first source or target, source): the weighted products with the sources at offset j. And |targets|^2."""
    count, rows = weights.shape[1], len(stencil.sources) * len(data)
    segments = Segments(count, stencil.width, data.dtype.type)
    weights = np.pad(weights, ((0, 0), (0, segments.positions - count))).astype(data.dtype)

    def sums(block: Array) -> tuple[Array, float]:
        sources = gather_lines(data, stencil.sources, anchors[block], 0, segments.samples)
        targets = gather_lines(data, stencil.targets, anchors[block], stencil.width // 2, segments.positions)
        weighted = np.empty((rows + len(targets), *targets.shape[1:]), data.dtype)
        np.multiply(sources[..., : segments.positions], weights[block], out=weighted[:rows])
        np.multiply(targets, weights[block], out=weighted[rows:])
        spectra = segments.of_positions(weighted) @ segments.of_samples(sources).conj().swapaxes(1, 2)
        return segments.to_lags(spectra), float(np.vdot(targets, weighted[rows:]).real)

    lags, energy = np.zeros((stencil.width, rows + len(stencil.targets) * len(data), rows), complex), 0.0
    for part, more in map_blocks(sums, anchor_blocks(np.arange(len(anchors)), slice(0, count), _BLOCK_COLUMNS)):
        lags += part
        energy += more
    return lags.conj(), energy


def _changes(data: Array, stencil: Stencil, anchors: Array, drops: Array) -> Array:
    """(i, row, j, row): what block (i + 1, j + 1) has more than block (i, j). `drops` are those of the weights."""
    offsets, rows = np.arange(stencil.width - 1)[:, np.newaxis, np.newaxis], len(stencil.sources) * len(data)
    total = np.zeros((len(offsets) * rows,) * 2, complex)

    def windows(places: Array) -> Array:
        anchor, kx = places.T
        kz, ky = np.moveaxis(stencil.sources[:, np.newaxis] + anchors[anchor], -1, 0)
        samples = data[:, kz, ky, kx + offsets].transpose(1, 2, 0, 3)
        return samples.reshape(len(total), -1) * np.sqrt(np.abs(drops[anchor, kx]))

    for sign in (1, -1) if len(offsets) else ():
        if len(places := np.argwhere(sign * drops > 0)):
            blocks = np.array_split(places, -(-len(places) // _BLOCK_COLUMNS))
            total += sign * gram_of_blocks(windows, blocks, drops.dtype.type)
    return total.conj().reshape(len(offsets), rows, len(offsets), rows)


def _from_first_row(first: Array, changes: Array) -> Array:
    width, rows, _ = first.shape
    blocks = np.empty((width, rows, width, rows), complex)
    blocks[0] = first.swapaxes(0, 1)
    blocks[:, :, 0] = first.conj().swapaxes(1, 2)
    blocks[0, :, 0] = (first[0] + first[0].conj().T) / 2
    for i in range(1, width):
        blocks[i, :, 1:] = blocks[i - 1, :, :-1] + changes[i - 1]
    return blocks
