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
    factor = _factorise(taps, selector, ridge, sides)
    count, columns, coils, width = factor.shape
    reach = width - coils - 1
    solution = np.zeros((columns, count * coils + reach, 1), factor.dtype)
    for line in reversed(range(count)):
        rows, end = factor[line], (line + 1) * coils
        rest = rows[..., -1:] - rows[..., coils:-1] @ solution[:, end : end + reach]
        solution[:, end - coils : end] = (rest.conj().swapaxes(1, 2) @ rows[..., :coils]).conj().swapaxes(1, 2)
    return solution[:, : count * coils].reshape(columns, count, coils).swapaxes(0, 1)


def _factorise(taps: Array, selector: Array, ridge: Array, sides: Array) -> Array:
    """(line, column, coil, :): of L L^H, the inverse of L's diagonal block, L^H's later blocks, and L^-1 `sides`.

    The matrices are so small that the number of products decides the time, so a line takes only two.
    """
    columns, _, coils, _ = taps.shape
    count, diagonals, _ = selector.shape
    reach = (diagonals - 1) * coils
    patterns, pattern_of = np.unique(selector.reshape(count, -1), axis=0, return_inverse=True)
    blocks = np.einsum("pdt,xtij->pxidj", patterns.reshape(-1, *selector.shape[1:]), taps, optimize=True)
    distinct = np.pad(blocks.reshape(len(patterns), columns, coils, -1), ((0, 0), (0, 0), (0, 0), (0, 1)))
    factor = np.empty((count, *distinct.shape[1:]), taps.dtype)
    # The rows of L^H that reach the current line, aligned with its own.
    above, spare = np.zeros((2, columns, reach, factor.shape[-1]), taps.dtype)
    for line, pattern in enumerate(pattern_of.ravel()):
        checkpoint()
        rows = above[..., :coils].conj().swapaxes(1, 2) @ above
        np.subtract(distinct[pattern], rows, out=rows)
        rows[..., -1] += sides[line]
        root = _inverse_root(rows[..., :coils], ridge[line])
        np.matmul(root, rows, out=factor[line])
        factor[line, ..., :coils] = root
        if reach:
            spare[:, :-coils, : reach - coils] = above[:, coils:, coils:reach]
            spare[:, :-coils, -1] = above[:, coils:, -1]
            spare[:, -coils:, :reach] = factor[line, ..., coils:-1]
            spare[:, -coils:, -1] = factor[line, ..., -1]
            above, spare = spare, above
    return factor


def _inverse_root(matrices: Array, ridge: float) -> Array:
    """L^-1 for each L L^H = matrix + ridge. Small ones are eliminated side by side, which beats a LAPACK call each."""
    count, size, _ = matrices.shape
    if size > _LARGEST_SMALL_MATRIX:
        return np.linalg.inv(np.linalg.cholesky(matrices + ridge * np.eye(size, dtype=np.float32)))
    work = np.zeros((size, 2 * size, count), matrices.dtype)
    work[:, :size] = matrices.transpose(1, 2, 0)
    entries = work.reshape(-1, count)
    diagonal = entries[:: 2 * size + 1]
    diagonal += ridge
    entries[size :: 2 * size + 1] = 1
    for pivot in range(size - 1):
        row = work[pivot, pivot + 1 : pivot + size + 1]
        multipliers = row[: size - pivot - 1].conj()
        multipliers *= (1 / diagonal[pivot].real).astype(work.dtype)
        work[pivot + 1 :, pivot + 1 : pivot + size + 1] -= multipliers[:, np.newaxis] * row
    scales = (1 / np.sqrt(diagonal.real)).astype(work.dtype)
    return np.ascontiguousarray((work[:, size:] * scales[:, np.newaxis]).transpose(2, 0, 1))
