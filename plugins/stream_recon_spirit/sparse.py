"""Minimising a plane's inconsistency plus the joint sparsity of its coil images."""

from collections.abc import Iterator

import numpy as np

from stream_recon import Array
from stream_recon.numerics import Wavelet, fft, ifft
from stream_recon_pruno import PlaneProblem

_PLANE = (0, 1)


def descend(problem: PlaneProblem, wavelet: Wavelet, start: Array, weight: float, corner: float) -> Iterator[Array]:
    """Ever better k-spaces d for d^H M d / 2 + weight sum(sqrt(|w|^2 + corner^2)), with the acquired samples fixed.

    The sum is over the wavelet details w, each a vector over the coils. These are nonlinear conjugate gradients. Each
    step minimises a parabola that lies above the objective and touches it, so the objective cannot rise.
    """
    unknown = problem.unknown[..., np.newaxis]
    weights = np.full(wavelet.padded, weight, np.float32)
    weights[wavelet.approximation] = 0
    kspace = start
    inconsistency, details = problem.operator(kspace), wavelet.forward(ifft(kspace, _PLANE))
    direction, previous, previous_energy = np.zeros_like(kspace), np.zeros_like(kspace), np.inf
    while True:
        stiffness = weights / np.sqrt(_energy(details) + np.float32(corner**2))
        gradient = unknown * (inconsistency + fft(wavelet.adjoint(stiffness[..., np.newaxis] * details), _PLANE))
        energy = _inner(gradient, gradient)
        direction *= max((energy - _inner(gradient, previous)) / previous_energy, 0)
        direction -= gradient
        change, change_of_details = problem.operator(direction), wavelet.forward(ifft(direction, _PLANE))
        curvature = _inner(direction, change) + _inner(stiffness, _energy(change_of_details))
        if curvature <= 0 or energy <= 0:
            return
        step = -_inner(gradient, direction) / curvature
        kspace = kspace + step * direction
        inconsistency += step * change
        details += step * change_of_details
        previous, previous_energy = gradient, energy
        yield kspace


def _energy(coefficients: Array) -> Array:
    parts = coefficients.view(coefficients.real.dtype)
    return np.einsum("abc,abc->ab", parts, parts)


def _inner(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)
