"""Sparse PRUNO on one plane."""

import math

import numpy as np

from stream_recon import Array, checkpoint
from stream_recon.numerics import CompositeKernel, Plane, fft, ifft
from stream_recon_pruno import PlaneProblem, line_axis
from stream_recon_sparse_pruno.modes import Modes, weakest_modes
from stream_recon_sparse_pruno.solver import Splitting, rms

# In samples: the width of the Gaussian that leaves only the smooth part of the object's phase.
_PHASE_BANDWIDTH = 4.0
# The phase is taken from the acquired samples if they fill this far round the centre, else from a rough image.
_CENTRE_REACH = 3
_ROUGH_STEPS = 12
USUAL_THRESHOLD = 4.0
# Of the image's level: the error of the sensitivities, which acts as further noise.
_MODEL_ERROR = 0.007
# In noise deviations: a larger misfit of the acquired samples is signal that the sparse images do not hold.
_UNMODELLED = 2.0
_POLISH_RIDGE = 0.005
_LEAST_RIDGE = 1e-6
_LINEAR_STEPS = 100
_LINEAR_TOLERANCE = 1e-3
# From this disturbance on, noise is so weak that the linear solution is a good start, and zeros are a slow one.
_CLEAN = 1.15
# Over the level squared: about the share of noise in the samples that are missing.
_START_RIDGE = 5.0


def _smooth_images(kspace: Array) -> Array:
    a, b = (np.exp(-0.5 * ((np.arange(size) - size // 2) / _PHASE_BANDWIDTH) ** 2) for size in kspace.shape[1:])
    # Rounded, because denormal numbers are slow.
    return ifft(kspace * np.outer(a, b).round(7).astype(np.float32), (1, 2))


class SparseProblem:
    """A `plane` in units of the noise's deviation, with its `aliased` coil images and its `modes`.

    `disturbance` is the noise and the sensitivities' error together, to which a good threshold is proportional.
    """

    def __init__(self, plane: Plane, kernel: CompositeKernel) -> None:
        self.plane, self._kernel = plane, kernel
        self.aliased = ifft(plane.data, (1, 2))
        level = rms(self.aliased) * math.sqrt(len(plane.data))
        self.disturbance = math.hypot(1, _MODEL_ERROR * level)
        self._start = self._most_consistent(plane.data, _START_RIDGE / level**2) if self.disturbance > _CLEAN else None
        self.modes = weakest_modes(kernel, _smooth_images(self._with_centre()))

    def _with_centre(self) -> Array:
        """K-space that has the frame's own phase; a separate reference may have another."""
        data, acquired = self.plane.data, self.plane.acquired
        centre = tuple(slice(max(size // 2 - _CENTRE_REACH, 0), size // 2 + _CENTRE_REACH) for size in acquired.shape)
        if acquired[centre].all():
            return data
        if self._start is not None:
            return self._start
        modes = weakest_modes(self._kernel, np.zeros_like(data))
        return self._estimate(modes, USUAL_THRESHOLD * self.disturbance, _ROUGH_STEPS, math.inf)[0]

    def solve(self, threshold: float, iterations: int, deadline: float) -> tuple[Array, float]:
        """K-space (coil, a, b), and the size of the last step."""
        return self._estimate(self.modes, threshold, iterations, deadline)

    def _estimate(self, modes: Modes, threshold: float, iterations: int, deadline: float) -> tuple[Array, float]:
        start = None if self._start is None else ifft(self._start, (1, 2))
        splitting = Splitting(modes, self.aliased, self.plane.acquired, start)
        last_step = splitting.run(threshold, iterations, deadline)
        return fft(modes.expand(splitting.images), (1, 2)), last_step

    def polished(self, estimate: Array) -> Array:
        """With hardly any noise, the whole operator knows more than its two weakest modes, and has the last word."""
        data, acquired = self.plane.data, self.plane.acquired
        misfit = rms((data - estimate)[:, acquired]) / math.sqrt(2)
        if misfit <= _UNMODELLED:
            return estimate
        return self._most_consistent(np.where(acquired, data, estimate), _POLISH_RIDGE / misfit**2)

    def _most_consistent(self, kspace: Array, ridge: float) -> Array:
        """Linear PRUNO, with a `ridge` that holds the missing samples to their values in `kspace`."""
        acquired = self.plane.acquired
        samples = np.ascontiguousarray(np.moveaxis(kspace, 0, -1))
        problem = PlaneProblem(self._kernel, samples, ~acquired, 2.0, lambda done, total: checkpoint())
        ridges = np.full(acquired.shape, max(ridge, _LEAST_RIDGE), np.float32)
        if line_axis(acquired) is None:
            return np.moveaxis(problem.solve_iteratively(ridges, None, _LINEAR_STEPS, _LINEAR_TOLERANCE), -1, 0)
        return np.moveaxis(problem.solve_directly(ridges), -1, 0)
