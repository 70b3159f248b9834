"""The linear problem on one plane: the samples that make k-space most consistent, given the acquired ones."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy

from stream_recon import Array, KSpace, checkpoint
from stream_recon.numerics import (
    CompositeKernel,
    Plane,
    conjugate_gradient,
    fill_by_planes,
    noise_deviation,
    planes_of,
)
from stream_recon_pruno.banded import solve_lines
from stream_recon_pruno.calibration import Consistency

# Just above the rounding of single-precision taps, so that the system is positive definite.
_LEAST_RIDGE = 1e-6
# Wiener's full penalty on dim lines would leave ghosts of sharp edges, whose energy lies there.
_LARGEST_NOISE_SHARE = 0.04
# In samples: how far the energy of acquired samples is averaged to predict that of a missing one.
_ENERGY_BLUR = 2.0


def line_axis(mask: Array) -> int | None:
    """The axis along which every line is acquired whole or not at all, if there is one."""
    return next((axis for axis in (1, 0) if not np.diff(mask, axis=axis).any()), None)


@dataclass(frozen=True, eq=False)
class PlaneProblem:
    """Minimise d^H M d + sum(ridge |d|^2) over the `unknown` (a, b) samples of d (a, b, coil).

    `data` and `noise_variance` are scaled so that the frame peaks near 1. Samples that are to stay zero, as in a
    partial Fourier band, are unknowns too: taken for data, they would pull their neighbours down.
    """

    kernel: CompositeKernel
    data: Array
    unknown: Array
    noise_variance: float
    progress: Callable[[int, int], None] = checkpoint

    @cached_property
    def operator(self) -> Callable[[Array], Array]:
        return self.kernel.operator(self.unknown.shape)

    def ridge(self, strength: float) -> Array:
        """(a, b): `strength` x the noise's share of the energy that the neighbours lead one to expect.

        At 1 that is Wiener's penalty: none to speak of at the bright centre, and more where noise takes over.
        """
        energy, acquired = np.square(np.abs(self.data)).sum(axis=-1), 1.0 * ~self.unknown
        if (axis := line_axis(self.unknown)) is not None:
            energy, acquired = (values.mean(axis, keepdims=True) for values in (energy, acquired))
        blurred, weight = (
            scipy.ndimage.gaussian_filter(each, _ENERGY_BLUR, mode="wrap") for each in (energy, acquired)
        )
        signal = np.maximum(blurred / np.maximum(weight, 1e-30) - self.kernel.live_coils * self.noise_variance, 0)
        share = np.minimum(self.noise_variance / (self.noise_variance + signal), _LARGEST_NOISE_SHARE)
        ridge = np.maximum(strength * share, _LEAST_RIDGE)
        return np.broadcast_to(ridge.astype(np.float32), self.unknown.shape)

    def solve_directly(self, ridge: Array) -> Array:
        kernel, unknown, right_side = self.kernel, self.unknown, -self.operator(self.data)
        if line_axis(unknown) == 1:
            return self.data + solve_lines(kernel, unknown[:, 0], ridge[:, 0], right_side, self.progress)
        solved = solve_lines(kernel.transposed(), unknown[0], ridge[0], right_side.swapaxes(0, 1), self.progress)
        return self.data + solved.swapaxes(0, 1)

    def solve_iteratively(self, ridge: Array, start: Array | None, iterations: int, tolerance: float) -> Array:
        unknown = np.repeat(self.unknown[..., np.newaxis], self.data.shape[-1], -1).astype(np.complex64)
        penalty = ridge[..., np.newaxis] * unknown
        right_side = -unknown * self.operator(self.data)
        return self.data + conjugate_gradient(
            lambda guess: unknown * self.operator(guess) + penalty * guess,
            right_side,
            None if start is None else unknown * start,
            iterations=iterations,
            tolerance=tolerance,
            on_step=lambda count, _: self.progress(count, iterations),
        )


def _holds_its_reference(kspace: KSpace) -> bool:
    return kspace.reference is not None and kspace.reference.origin == "embedded"


def usual_tolerance(kspace: KSpace) -> float:
    """For CG. Where the bright centre must be filled too, it dominates the residual and the rest converges late."""
    return 1e-3 if _holds_its_reference(kspace) else 1e-4


def _noise_variance(kspace: KSpace, calibration: Consistency) -> float:
    """Of one complex sample. A reference from another measurement may be noisier than the frame, or scaled."""
    if _holds_its_reference(kspace):
        return calibration.noise_variance
    own = 2 * noise_deviation(replace(kspace, reference=None)) ** 2
    return own if kspace.noise else min(own, calibration.noise_variance)


def fill_consistently(
    kspace: KSpace,
    calibration: Consistency,
    solve: Callable[[PlaneProblem, Array | None], Array],
    guess: Array | None = None,
) -> Array:
    """The frame filled by `solve(problem, start)` for each plane; `start` is that plane of the k-space `guess`."""
    calibration.check(kspace)
    peak = float(np.abs(kspace.data).max())
    if not peak:
        return kspace.data.copy()
    variance = max(_noise_variance(kspace, calibration) / peak**2, 1e-20)
    volume = calibration.volume
    count = kspace.data.shape[-1] if volume else 1
    guesses = [None] * count if guess is None else planes_of(replace(kspace, data=guess))

    def scaled(plane: Plane) -> Array:
        return np.ascontiguousarray(np.moveaxis(plane.data, 0, -1)) / np.float32(peak)

    def solve_plane(plane: Plane, kernel: CompositeKernel, start: Plane | None) -> Array:
        # The kx beyond an asymmetric echo count as zeros, which keeps the lines whole.
        acquired = plane.acquired if volume else plane.acquired.any(axis=1, keepdims=True)
        problem = PlaneProblem(
            kernel,
            scaled(plane),
            np.broadcast_to(~acquired, plane.acquired.shape),
            variance,
            (lambda done, total: checkpoint()) if volume else checkpoint,
        )
        return np.moveaxis(solve(problem, scaled(start) if start else None), -1, 0) * np.float32(peak)

    return fill_by_planes(kspace, solve_plane, (calibration.kernel_at(x, count) for x in range(count)), guesses)
