"""Half-quadratic minimisation of a kernel's misfit plus the joint sparsity of its images."""

from functools import partial

import numpy as np

from stream_recon import Array, checkpoint
from stream_recon.numerics import map_blocks
from stream_recon_grappa import Fit
from stream_recon_sparse.images import KernelImages

_COILS_PER_BLOCK = 16
# Keeps the preconditioner from amplifying the rounding of the single-precision images.
_ROUNDING = 1e-10
# The preconditioner is renewed once the typical coefficient has changed by this factor.
_STALE = 1.3


def joint_magnitudes(blocks: list[Array], smoothing: float = 0.0) -> Array:
    """The norm of each coefficient over all coils and `smoothing`, from blocks of coils."""
    parts = (block.view(np.float32) for block in blocks)
    return np.sqrt(sum(np.einsum("...c,...c", part, part) for part in parts) + np.float32(smoothing**2))


def with_ridge(matrix: Array, share: float) -> Array:
    """`matrix` plus that share of its mean eigenvalue on the diagonal."""
    return matrix + share * matrix.trace().real / len(matrix) * np.eye(len(matrix))


def _inner(left: Array, right: Array) -> Array:
    """The real inner product for each coil."""
    return np.einsum("utc,utc->c", left.conj(), right).real


def _ratio(numerator: Array, denominator: Array) -> Array:
    """Zero for a coil that is dead or has converged."""
    return np.divide(numerator, denominator, out=np.zeros_like(numerator), where=denominator > 0)


class _Descent:
    """The weights of some output coils. Once the reweighting is fixed, each coil is a quadratic problem of its own."""

    def __init__(self, fit: Fit, images: KernelImages, start: Array, coils: slice) -> None:
        self._gram, self._images = fit.gram, images
        shape = (fit.unknowns, len(fit.stencil.targets), -1)
        self.weights = start.reshape(shape)[..., coils].copy()
        self.coefficients = images.acquired[..., coils] + images.forward(self.weights)
        self._fit_downhill = fit.cross.reshape(shape)[..., coils] - np.tensordot(fit.gram, self.weights, 1)
        self._direction = self._downhill = np.zeros_like(self.weights)
        self._steepness = np.zeros(self.weights.shape[-1])

    def step(self, diagonal: Array, preconditioner: Array) -> None:
        """Along Polak and Ribiere's conjugate direction, to the minimum of misfit + |sqrt(diagonal) coefficients|^2."""
        downhill = self._fit_downhill - self._images.adjoint(diagonal[..., np.newaxis] * self.coefficients)
        smoothed = np.tensordot(preconditioner, downhill, 1)
        momentum = np.maximum(_ratio(_inner(downhill - self._downhill, smoothed), self._steepness), 0)
        direction = smoothed + momentum * self._direction
        self._direction, self._downhill, self._steepness = direction, downhill, _inner(downhill, smoothed)

        image, bend = self._images.forward(direction), np.tensordot(self._gram, direction, 1)
        penalty = diagonal.ravel() @ np.square(image.view(np.float32)).reshape(diagonal.size, -1)
        length = _ratio(_inner(downhill, direction), _inner(direction, bend) + penalty[::2] + penalty[1::2])
        self.weights += length * direction
        self._fit_downhill -= length * bend
        image *= length.astype(np.float32)
        self.coefficients += image


def minimise(fit: Fit, images: KernelImages, start: Array, strength: float, smoothing: float, iterations: int) -> Array:
    """The W that minimises |sources @ W - targets|^2 + strength * sum_n |(c_n, smoothing)|.

    c_n holds one wavelet coefficient of every coil. Each iteration replaces the norm by the quadratic that touches it
    from above and takes one step down that, so the objective cannot rise. Conjugate directions carry over from one
    reweighting to the next, which needs fewer transforms than solving each quadratic in turn.

    The fit enters through its Gram matrix only, so the cost does not grow with the reference, and any rank will do.
    """
    coils = images.acquired.shape[-1]
    size = min(_COILS_PER_BLOCK, -(-coils // 2))
    blocks = (slice(first, first + size) for first in range(0, coils, size))
    descents = list(map_blocks(partial(_Descent, fit, images, start), blocks))
    first = joint_magnitudes([descent.coefficients for descent in descents], smoothing)
    penalty_gram, level = strength / 2 * images.source_gram(first), 0.0
    for done in range(iterations):
        magnitudes = joint_magnitudes([descent.coefficients for descent in descents], smoothing)
        shrinkage = float(np.median(first / magnitudes))
        if not level / _STALE < shrinkage < level * _STALE:
            level = shrinkage
            preconditioner = np.linalg.inv(with_ridge(fit.gram + level * penalty_gram, _ROUNDING))
        step = partial(_Descent.step, diagonal=np.float32(strength / 2) / magnitudes, preconditioner=preconditioner)
        list(map_blocks(step, descents))
        checkpoint(done + 1, iterations)
    return np.concatenate([descent.weights for descent in descents], axis=-1).reshape(start.shape)
