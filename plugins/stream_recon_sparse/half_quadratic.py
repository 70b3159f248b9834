"""Half-quadratic minimisation of a kernel's misfit plus the joint sparsity of its images."""

import numpy as np

from stream_recon import Array
from stream_recon.numerics import conjugate_gradient, map_blocks
from stream_recon_grappa import Fit
from stream_recon_sparse.images import KernelImages

_COILS_PER_BLOCK = 16
# Keeps the preconditioner from amplifying the rounding of the single-precision images.
_ROUNDING = 1e-10


def joint_magnitudes(blocks: list[Array], smoothing: float = 0.0) -> Array:
    """The norm of each coefficient over all coils and `smoothing`, from blocks of coils."""
    parts = (block.view(np.float32) for block in blocks)
    return np.sqrt(sum(np.einsum("...c,...c", part, part) for part in parts) + np.float32(smoothing**2))


def with_ridge(matrix: Array, share: float) -> Array:
    """`matrix` plus that share of its mean eigenvalue on the diagonal."""
    return matrix + share * matrix.trace().real / len(matrix) * np.eye(len(matrix))


class SparseFit:
    """Minimises |sources @ W - targets|^2 + strength * sum_n |(c_n, smoothing)|.

    c_n holds one wavelet coefficient of every coil. The fit enters through its Gram matrix only, so the cost does not
    grow with the reference, and its rank does not matter.
    """

    def __init__(self, fit: Fit, images: KernelImages, strength: float, smoothing: float) -> None:
        self._fit, self._images, self._strength, self._smoothing = fit, images, strength, smoothing
        coils = images.acquired.shape[-1]
        self._cross = fit.cross.reshape(fit.unknowns, -1, coils)
        # Between reweightings the output coils are independent problems.
        size = min(_COILS_PER_BLOCK, -(-coils // 2))
        self._blocks = [slice(first, first + size) for first in range(0, coils, size)]
        self._first: tuple[Array, Array] | None = None

    def improve(self, weights: Array, steps: int) -> Array:
        """One reweighting. Each conjugate-gradient step lowers a quadratic that touches the objective from above."""
        images, gram, present = self._images, self._fit.gram, weights.reshape(self._cross.shape)
        coefficients = list(
            map_blocks(lambda coils: images.acquired[..., coils] + images.forward(present[..., coils]), self._blocks)
        )
        magnitudes = joint_magnitudes(coefficients, self._smoothing)
        diagonal = (np.float32(self._strength / 2) / magnitudes)[..., np.newaxis]
        inverse = self._preconditioner(magnitudes)

        def descend(block: int) -> Array:
            coils = self._blocks[block]
            downhill = self._cross[..., coils] - np.tensordot(gram, present[..., coils], 1)
            return conjugate_gradient(
                lambda change: np.tensordot(gram, change, 1) + images.adjoint(diagonal * images.forward(change)),
                downhill - images.adjoint(diagonal * coefficients[block]),
                iterations=steps,
                preconditioner=lambda residual: np.tensordot(inverse, residual, 1),
            )

        changes = np.concatenate(list(map_blocks(descend, range(len(self._blocks)))), axis=-1)
        return weights + changes.reshape(weights.shape)

    def _preconditioner(self, magnitudes: Array) -> Array:
        """The penalty's part is computed once, and then only follows the overall size of the coefficients."""
        self._first = self._first or (magnitudes, self._images.source_gram(magnitudes))
        first, source_gram = self._first
        curvature = self._fit.gram + self._strength / 2 * float(np.median(first / magnitudes)) * source_gram
        return np.linalg.inv(with_ridge(curvature, _ROUNDING))
