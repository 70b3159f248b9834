"""The weakest modes of a consistency operator at each pixel, which are the coils' sensitivities."""

from dataclasses import dataclass

import numpy as np

from stream_recon import Array
from stream_recon.numerics import CompositeKernel, map_blocks

_BLOCK_VALUES = 1 << 19
_ROUNDS = 2
# Keeps the matrices positive definite in single precision.
_SHIFT = 1e-4


@dataclass(frozen=True)
class Modes:
    """Orthonormal `vectors` (mode, coil, a, b) and their `misfits` (mode, a, b): 0 for a sensitivity, 1 for noise.

    The first is the sensitivity. The second is one too where the object folds over itself.
    """

    vectors: Array
    misfits: Array

    def expand(self, images: Array, coils: slice = slice(None)) -> Array:
        """The images of those `coils`, from one image for each mode."""
        coil_images = self.vectors[0, coils] * images[0]
        for vector, image in zip(self.vectors[1:, coils], images[1:], strict=True):
            coil_images += vector * image
        return coil_images

    def project(self, coil_images: Array, coils: slice = slice(None)) -> Array:
        """The adjoint of `expand`."""
        conjugate = coil_images.conj()
        return np.stack([(vector * conjugate).sum(axis=0) for vector in self.vectors[:, coils]]).conj()


def weakest_modes(kernel: CompositeKernel, guide: Array) -> Modes:
    """The two weakest, by inverse iteration from `guide`, smooth images (coil, a, b) whose phase the first takes."""
    coils, *shape = guide.shape
    count = min(coils, 2)
    principal = np.linalg.eigh(kernel.taps[len(kernel.taps) // 2, kernel.taps.shape[1] // 2])[1].astype(np.complex64)
    step = max(_BLOCK_VALUES // (coils**2 * shape[1]), 1)

    def solve(first: int) -> tuple[Array, Array]:
        rows = slice(first, first + step)
        factor = _factorise(kernel.matrix_entries(shape, rows))
        vectors = np.empty((coils, count, *factor.shape[2:]), np.complex64)
        vectors[:] = principal[:, :count, np.newaxis, np.newaxis]
        vectors[:, 0] = guide[:, rows] + np.float32(1e-9) * vectors[:, 0]
        _orthonormalise(vectors)
        for _ in range(_ROUNDS):
            _solve_in_place(factor, vectors)
            gains = _orthonormalise(vectors)
        return vectors.swapaxes(0, 1), np.clip(1 / gains - _SHIFT, 0, 1)

    vectors, misfits = zip(*map_blocks(solve, range(0, shape[0], step)), strict=True)
    return Modes(np.ascontiguousarray(np.concatenate(vectors, axis=2)), np.concatenate(misfits, axis=1))


def _factorise(matrices: Array) -> Array:
    """U^H D U of each (coil, coil, ...) matrix plus the shift, in place: U above the diagonal, U^H below, 1 / D on it.

    The pixels are eliminated side by side, which is many times faster than a LAPACK call for each.
    """
    for pivot in range(len(matrices)):
        row = matrices[pivot, pivot:]
        for above in range(pivot):
            row -= matrices[pivot, above] * matrices[above, pivot:]
        row[0] = 1 / np.maximum(row[0].real + _SHIFT, _SHIFT / 2)
        matrices[pivot + 1 :, pivot] = row[1:].conj() * row[0]
    return matrices


def _solve_in_place(factor: Array, vectors: Array) -> None:
    for pivot in range(len(factor) - 1):
        vectors[pivot + 1 :] -= factor[pivot + 1 :, pivot, np.newaxis] * vectors[pivot]
    for pivot in reversed(range(len(factor))):
        vectors[pivot] *= factor[pivot, pivot]
        vectors[:pivot] -= factor[:pivot, pivot, np.newaxis] * vectors[pivot]


def _orthonormalise(vectors: Array) -> Array:
    """Gram-Schmidt on (coil, mode, ...), in place. Returns the norms that it divided by."""
    norms = []
    for mode in range(vectors.shape[1]):
        vector = vectors[:, mode]
        for earlier in vectors.swapaxes(0, 1)[:mode]:
            vector -= earlier * (earlier.conj() * vector).sum(axis=0)
        norms.append(np.sqrt((vector.conj() * vector).sum(axis=0).real + np.float32(1e-30)))
        vector *= (1 / norms[-1]).astype(np.complex64)
    return np.stack(norms)
