"""SpRING on one plane, by iteratively reweighted least squares."""

import numpy as np
import scipy

from stream_recon import Array
from stream_recon.numerics import conjugate_gradient, map_blocks
from stream_recon_spring.penalties import Penalty
from stream_recon_spring.transforms import Transform

# Only the reweighting couples the coils, so a few at a time are solved apart: on all cores, and within the cache.
_COILS_PER_BLOCK = 4


def coil_blocks(images: Array) -> list[Array]:
    """(coil, a, b) as contiguous blocks (a, b, few coils)."""
    starts = range(0, len(images), _COILS_PER_BLOCK)
    return [np.ascontiguousarray(np.moveaxis(images[start : start + _COILS_PER_BLOCK], 0, -1)) for start in starts]


def joint_energy(coefficients: Array) -> Array:
    parts = coefficients.view(coefficients.real.dtype)
    return np.einsum("...c,...c->...", parts, parts)


def _spread(factors: Array) -> Array:
    """A copy for each real and imaginary part in a block: NumPy is slow to broadcast along so short an axis."""
    return np.repeat(factors.astype(np.float32)[..., np.newaxis], 2 * _COILS_PER_BLOCK, axis=-1)


def _scale(block: Array, spread_factors: Array) -> Array:
    parts = block.view(block.real.dtype)
    parts *= spread_factors[..., : parts.shape[-1]]
    return block


class NullSpace:
    """The projection of images (a, b, coil) on those whose k-space is zero except at the `missing` samples.

    It is a circular convolution, so the images need no centring shifts, and no transform along a fully acquired axis.
    """

    def __init__(self, missing: Array) -> None:
        self._axes = [axis for axis in (0, 1) if np.diff(missing, axis=axis).any()] or [0]
        self._missing = _spread(np.fft.ifftshift(missing))

    def __call__(self, images: Array) -> Array:
        kspace = _scale(scipy.fft.fftn(images, axes=self._axes), self._missing)
        return scipy.fft.ifftn(kspace, axes=self._axes, overwrite_x=True)


class Solver:
    """Lowers |C (u - g)|^2 + penalty(transform u) over the coil images u that differ from g only in `missing`.

    g is `grappa` and |C|^2 is `importance`, both (coil, a, b). It starts at u = g.
    """

    def __init__(self, grappa: Array, importance: Array, missing: Array, transform: Transform) -> None:
        self._grappa = coil_blocks(grappa)
        self._importance = coil_blocks(importance.astype(np.complex64))
        self._project = NullSpace(missing)
        self._transform = transform
        self._changes = [np.zeros_like(block) for block in self._grappa]
        self._energy = np.sum([joint_energy(transform.forward(block)) for block in self._grappa], axis=0)
        self._misfit = 0.0

    @property
    def change(self) -> Array:
        """u - g, (coil, a, b)"""
        return np.moveaxis(np.concatenate(self._changes, axis=-1), -1, 0)

    def objective(self, penalty: Penalty) -> float:
        return self._misfit + penalty.value(self._energy)

    def reweight(self, penalty: Penalty, steps: int) -> None:
        """Replace the penalty by its tangent, and take `steps` of conjugate gradients on that quadratic."""
        slope = _spread(penalty.slope(self._energy))
        results = map_blocks(lambda block: self._descend(block, slope, steps), range(len(self._grappa)))
        misfits, energies = zip(*results, strict=True)
        self._misfit, self._energy = sum(misfits), np.sum(energies, axis=0)

    def _descend(self, block: int, slope: Array, steps: int) -> tuple[float, Array]:
        grappa, importance, change = self._grappa[block], self._importance[block], self._changes[block]

        def gradient(difference: Array, images: Array) -> Array:
            total = importance * difference
            total += self._transform.adjoint(_scale(self._transform.forward(images), slope))
            return self._project(total)

        change -= conjugate_gradient(lambda x: gradient(x, x), gradient(change, grappa + change), iterations=steps)
        return float(np.vdot(change, importance * change).real), joint_energy(self._transform.forward(grappa + change))
