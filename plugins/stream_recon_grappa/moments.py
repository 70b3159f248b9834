"""The normal equations of a weighted fit, from the way in which its equations overlap along the readout.

The Gram matrix has a block for each pair (i, j) of kx offsets. Its first row of blocks is a correlation. Every other
block equals the one at (i - 1, j - 1), but for the few places where an equation's weight differs from its neighbour's.
"""

from typing import NamedTuple

import numpy as np

from stream_recon import Array
from stream_recon.numerics import gram, map_blocks
from stream_recon_grappa.kernel import Stencil, anchor_blocks, gather_lines
from stream_recon_grappa.segments import Segments

_BLOCK_COLUMNS = 4096


class Moments(NamedTuple):
    """sources^H sources, sources^H targets and |targets|^2"""

    gram: Array
    cross: Array
    target_energy: float


def weighted_moments(data: Array, stencil: Stencil, anchors: Array, weights: Array) -> Moments:
    """For an equation at each of the `weights` (anchor, kx). Products have the precision of `data`, sums double."""
    width, count = stencil.width, weights.shape[1]
    segments = Segments(count, width, data.dtype.type)
    rows = len(stencil.sources) * len(data)

    def sums(block: Array) -> tuple[Array, Array, float]:
        sources = gather_lines(data, stencil.sources, anchors[block], 0, segments.samples)
        targets = gather_lines(data, stencil.targets, anchors[block], width // 2, segments.positions)
        padded = np.zeros((len(block), segments.positions), data.real.dtype)
        padded[:, :count] = weights[block]
        weighted = np.concatenate([sources[..., : segments.positions], targets]).conj()
        weighted *= padded
        energy = (weighted[rows:] * targets).real.sum(dtype=float)
        spectra = segments.of_positions(weighted) @ segments.of_samples(sources).swapaxes(1, 2)
        return segments.to_lags(spectra), _changes(sources, padded[:, :count], width), float(energy)

    lags, changes, energy = np.complex128(0), np.complex128(0), 0.0
    for part in map_blocks(sums, anchor_blocks(np.arange(len(anchors)), slice(0, count), _BLOCK_COLUMNS)):
        lags, changes, energy = np.add(lags, part[0], dtype=complex), changes + part[1], energy + part[2]
    lags, lines, coils = np.asarray(lags), len(stencil.sources), len(data)
    cross = lags[:, rows:].conj().reshape(width, -1, lines, coils).transpose(2, 0, 3, 1)
    full = _from_first_row(lags[:, :rows], np.asarray(changes)).reshape(width, lines, coils, width, lines, coils)
    unknowns = rows * width
    return Moments(full.transpose(1, 0, 2, 4, 3, 5).reshape(unknowns, unknowns), cross.reshape(unknowns, -1), energy)


def _changes(sources: Array, weights: Array, width: int) -> Array:
    """(i, row, j, row): what block (i + 1, j + 1) has more than block (i, j)."""
    size = (width - 1) * len(sources)
    total = np.zeros((size, size), complex)
    drops = -np.diff(weights, axis=1, prepend=weights.dtype.type(0), append=weights.dtype.type(0))
    for sign in (1, -1) if size else ():
        anchor, kx = np.nonzero(sign * drops > 0)
        windows = sources[:, anchor, kx + np.arange(width - 1)[:, np.newaxis]].swapaxes(0, 1)
        windows = windows.reshape(size, -1) * np.sqrt(sign * drops[anchor, kx])
        total += sign * gram(windows, weights.dtype.type).conj()
    return total.reshape(width - 1, len(sources), width - 1, len(sources))


def _from_first_row(first: Array, changes: Array) -> Array:
    width, rows, _ = first.shape
    blocks = np.empty((width, rows, width, rows), complex)
    blocks[0] = first.swapaxes(0, 1)
    blocks[:, :, 0] = first.conj().swapaxes(1, 2)
    blocks[0, :, 0] = (first[0] + first[0].conj().T) / 2
    for i in range(1, width):
        blocks[i, :, 1:] = blocks[i - 1, :, :-1] + changes[i - 1]
    return blocks
