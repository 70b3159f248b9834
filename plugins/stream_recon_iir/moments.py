"""The Gram matrix of a set of k-space offsets over all their positions in the reference."""

from dataclasses import dataclass

import numpy as np
import scipy

from stream_recon import Array
from stream_recon.numerics import gram_of_blocks, map_blocks
from stream_recon_iir.kernel import ArmaStencil

_BLOCK_VALUES = 2**19
_BLOCK_ROWS = 1024
# Of the mean energy. Keeps empty stretches of a noise-free reference from taking all the weight.
_LOWEST_CAP = 1e-3


@dataclass(frozen=True, eq=False)
class Moments:
    """`matrix` is A^H diag(`weights`) A, where A has a row for each fit and the columns (point x coil)."""

    matrix: Array
    weights: Array


def row_energies(energy: Array, stencil: ArmaStencil) -> Array:
    """Of the MA part at each (kz, ky, kx) position of the stencil, from that of each sample."""
    nz, ny, nx = stencil.positions(energy.shape)
    points = np.array(stencil.points[: stencil.ma.unknowns(1)]) - np.min(stencil.points, axis=0)
    return np.sum([energy[z : z + nz, y : y + ny, x : x + nx] for z, y, x in points], axis=0)


def moments_of(acs: Array, stencil: ArmaStencil, bright: float, balance: float) -> Moments:
    """The `bright` share of the fits with the most energy is weighted by that energy to the power -`balance`.

    With the readout taken as periodic the matrix is block-Toeplitz, and so far cheaper than its rows. The rows that
    wrap round, and the bright rows' excess, are then taken off, which needs double precision.
    """
    data = np.ascontiguousarray(np.moveaxis(acs, 0, -1), np.complex128)
    samples = data.shape[2]
    points = np.array(stencil.points)
    points -= points.min(axis=0)
    nz, ny, nx = stencil.positions(data.shape[:3])
    row_energy = row_energies(np.square(np.abs(data)).sum(axis=-1), stencil)
    cap = max(np.quantile(row_energy, 1 - bright), _LOWEST_CAP * row_energy.mean(), np.finfo(float).tiny)
    weights = np.zeros((nz, ny, samples))
    weights[..., :nx] = (cap / np.maximum(row_energy, cap)) ** balance

    def excess(rows: Array) -> Array:
        kz, ky, kx = (rows[:, np.newaxis] + points).transpose(2, 0, 1)
        values = data[kz, ky, kx % samples].reshape(len(rows), -1)
        return (values * np.sqrt(1 - weights[tuple(rows.T)])[:, np.newaxis]).T

    matrix = _periodic_gram(data, points, np.argwhere(np.ones((nz, ny), bool)))
    if len(rows := np.argwhere(weights < 1)):
        matrix -= gram_of_blocks(excess, np.array_split(rows, -(-len(rows) // _BLOCK_ROWS))).conj()
    return Moments(matrix, weights[..., :nx].ravel())


def _periodic_gram(data: Array, points: Array, anchors: Array) -> Array:
    """The correlation of two lines at each kx lag is the transform of their product at each x."""
    *_, samples, coils = data.shape
    lines, line_of = np.unique(points[:, :2], axis=0, return_inverse=True)
    kz, ky = (anchors[:, np.newaxis] + lines).transpose(2, 0, 1)
    hybrid = scipy.fft.fft(np.moveaxis(data, 2, 0), axis=0, norm="ortho")
    size, width = len(lines) * coils, points[:, 2].max() + 1
    phases = np.exp(2j * np.pi * np.outer(np.arange(width), np.arange(samples)) / samples)

    def correlate(xs: slice) -> Array:
        rows = np.ascontiguousarray(hybrid[xs, kz, ky]).reshape(-1, len(anchors), size)
        return phases[:, xs] @ (rows.conj().swapaxes(1, 2) @ rows).reshape(len(rows), -1)

    step = max(_BLOCK_VALUES // (size * max(size, len(anchors))), 1)
    ahead = np.zeros((width, size, size), np.complex128)
    for part in map_blocks(correlate, (slice(x, x + step) for x in range(0, samples, step))):
        ahead += part.reshape(ahead.shape)
    by_lag = np.concatenate([ahead, ahead[:0:-1].conj().swapaxes(1, 2)])
    by_lag = by_lag.reshape(-1, len(lines), coils, len(lines), coils)
    blocks = by_lag[points[:, 2] - points[:, 2:], line_of.reshape(-1, 1), :, line_of.ravel()]
    return blocks.swapaxes(1, 2).reshape(len(points) * coils, -1)
