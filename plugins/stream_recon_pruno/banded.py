"""The direct solver. Where whole lines are missing, each pixel along them has its own block-banded system."""

import math
from collections.abc import Callable

import numpy as np

from stream_recon import Array, checkpoint
from stream_recon.numerics import CompositeKernel, fft, ifft, map_blocks

_BLOCK_BYTES = 64 << 20
# A ridge bounds the condition number. Below this one, single precision is not enough.
_SINGLE_PRECISION_RIDGE = 1e-5
_LARGEST_SMALL_MATRIX = 16


def solve_lines(
    kernel: CompositeKernel, unknown: Array, ridge: Array, right_side: Array, progress: Callable[[int, int], None]
) -> Array:
    """x (a, b, coil) with M x + ridge x = right_side on the lines `unknown` (a,), and zero on the others."""
    lines, samples, coils = right_side.shape
    reach = len(kernel.taps) // 2
    order = _narrowest_order(np.flatnonzero(unknown), lines, reach)
    selector = _band_selector(order, lines, reach)
    precision = np.complex64 if ridge[order].min() >= _SINGLE_PRECISION_RIDGE else np.complex128
    taps = kernel.column_taps((np.arange(samples) - samples // 2) / samples).astype(precision)
    sides = ifft(right_side[order], (1,))
    bytes_per_column = selector[..., 0].size * coils**2 * taps.itemsize
    pairs_of_blocks = math.ceil(samples * bytes_per_column / (2 * _BLOCK_BYTES))
    blocks = np.array_split(np.arange(samples), min(2 * pairs_of_blocks, samples))

    def solve(columns: Array) -> Array:
        return _solve_band(taps[columns], selector, ridge[order], sides[:, columns])

    for columns, solved in zip(blocks, map_blocks(solve, blocks), strict=True):
        sides[:, columns] = solved
        progress(int(columns[-1]) + 1, samples)
    solution = np.zeros_like(right_side)
    solution[order] = fft(sides, (1,))
    return solution


def _couplings(order: Array, lines: int, reach: int) -> Array:
    """(line, line, tap): whether that tap joins the first line to the second, round the periodic axis."""
    return ((order[:, np.newaxis] + np.arange(-reach, reach + 1)) % lines)[:, np.newaxis] == order[:, np.newaxis]


def _narrowest_order(unknown: Array, lines: int, reach: int) -> Array:
    """The lines form a ring. An embedded reference cuts it open; without one it is folded flat, twice as wide."""
    gaps = np.diff(unknown, prepend=unknown[-1] - lines)
    cut = np.roll(unknown, -int(gaps.argmax()))
    return cut if gaps.max() > reach else np.stack([cut, cut[::-1]], axis=1).ravel()[: len(cut)]


def _band_selector(order: Array, lines: int, reach: int) -> Array:
    """(line, diagonal, tap): the couplings of each line with itself and the lines after it."""
    couplings = _couplings(order, lines, reach)
    first, second = np.nonzero(couplings.any(axis=-1))
    diagonals = int((second - first).max()) + 1
    rows = np.arange(len(order))[:, np.newaxis]
    return np.pad(couplings, ((0, 0), (0, diagonals), (0, 0)))[rows, rows + np.arange(diagonals)]


def _solve_band(taps: Array, selector: Array, ridge: Array, sides: Array) -> Array:
    """Block Cholesky for all columns at once: LAPACK's banded solver is slower, and holds the GIL in SciPy."""
    columns, _, coils, _ = taps.shape
    count, diagonals, _ = selector.shape
    patterns, pattern_of = np.unique(selector.reshape(count, -1), axis=0, return_inverse=True)
    distinct = np.einsum("pdt,xtij->pxdji", patterns.reshape(-1, *selector.shape[1:]), taps.conj(), optimize=True)
    # Entry n is line n's part of the lower triangle: the blocks from the diagonal downwards.
    band = np.ascontiguousarray(distinct).reshape(len(patterns), columns, -1, coils)[pattern_of.ravel()]
    diagonal = np.arange(coils)
    band[:, :, diagonal, diagonal] += ridge[:, np.newaxis, np.newaxis]
    solution = np.zeros((columns, count + diagonals, coils), taps.dtype)
    solution[:, :count] = sides.swapaxes(0, 1)
    flat = solution.reshape(columns, -1, 1)
    for line, panel in enumerate(band):
        checkpoint()
        own, later = slice(line * coils, (line + 1) * coils), slice((line + 1) * coils, (line + diagonals) * coils)
        panel[:, :coils] = root = _inverse_root(panel[:, :coils])
        panel[:, coils:] = factor = panel[:, coils:] @ root.conj().swapaxes(1, 2)
        flat[:, own] = root @ flat[:, own]
        flat[:, later] -= factor @ flat[:, own]
        adjoint = factor.conj().swapaxes(1, 2)
        for step in range(min(diagonals, count - line) - 1):
            update = factor[:, step * coils :] @ adjoint[..., step * coils : (step + 1) * coils]
            band[line + step + 1, :, : update.shape[1]] -= update
    # Conjugated, the back substitution needs no adjoint of the factors.
    rows = solution.conj().reshape(columns, 1, -1)
    for line in reversed(range(count)):
        own, later = slice(line * coils, (line + 1) * coils), slice((line + 1) * coils, (line + diagonals) * coils)
        rows[..., own] = (rows[..., own] - rows[..., later] @ band[line, :, coils:]) @ band[line, :, :coils]
    return rows.reshape(solution.shape)[:, :count].conj().swapaxes(0, 1)


def _inverse_root(matrices: Array) -> Array:
    """L^-1 for each L L^H of a stack. Small ones are eliminated side by side, which beats a LAPACK call for each."""
    count, size, _ = matrices.shape
    if size > _LARGEST_SMALL_MATRIX:
        return np.linalg.inv(np.linalg.cholesky(matrices))
    work = np.zeros((size, 2 * size, count), matrices.dtype)
    work[:, :size] = matrices.transpose(1, 2, 0)
    work[np.arange(size), size + np.arange(size)] = 1
    for pivot in range(size):
        row = work[pivot, pivot + 1 : pivot + size + 1]
        row *= work[pivot, pivot].real ** -0.5
        work[pivot + 1 :, pivot + 1 : pivot + size + 1] -= row[: size - pivot - 1, np.newaxis].conj() * row
    return np.ascontiguousarray(work[:, size:].transpose(2, 0, 1))
