"""Virtual coils with white noise, less those that hold nothing else."""

import numpy as np
import scipy

from stream_recon import Array, Reference
from stream_recon.numerics import coil_covariance, noise_deviation, whitening_matrix, window_covariance

_WINDOW = (3, 5)
_LEAST_WINDOWS_PER_VALUE = 2
_MOST_WINDOWS = 4096
# Of the reference's mean energy: with less noise than this, an estimate of its covariance would be one of signal.
_NOISE_FREE = 1e-6
# Of the mean noise variance. No coil, however quiet it seems, gets more weight than this allows.
_QUIETEST_MODE = 1e-3
_ALWAYS_KEPT = 12
# In noise variances: a virtual coil with less energy than this at the bright centre of k-space is left out.
_MERE_NOISE = 2.0


def mix(matrix: Array, data: Array) -> Array:
    return np.tensordot(matrix, data, 1)


def _noise_covariance(block: Array, variance: float) -> Array:
    """Up to scale, from what a sample's neighbours in all coils cannot predict. White if that cannot be told."""
    coils, energy = len(block), np.square(np.abs(block), dtype=np.float64).mean()
    planes = block.transpose(1, 2, 3, 0)
    height, width = (min(side, size) for side, size in zip(_WINDOW, planes.shape[1:3], strict=True))
    windows = (planes.shape[1] - height + 1) * (planes.shape[2] - width + 1)
    planes = planes[:: -(-len(planes) * windows // _MOST_WINDOWS)]
    values = height * width * coils
    if variance <= _NOISE_FREE * energy or len(planes) * windows < _LEAST_WINDOWS_PER_VALUE * values:
        return np.eye(coils)
    covariance = window_covariance(planes, (height, width)) / variance + _QUIETEST_MODE * np.eye(values)
    middle = slice(height * width // 2 * coils, (height * width // 2 + 1) * coils)
    return np.linalg.inv(scipy.linalg.solve(covariance, np.eye(values)[:, middle], check_finite=False)[middle])


def virtual_coils(reference: Reference) -> tuple[Array, Array]:
    """The matrices to the virtual coils and back. The noise keeps its mean variance, and dead coils stay zero."""
    alive = reference.data.any(axis=(1, 2, 3))
    block, variance = reference.data[alive], 2 * noise_deviation(reference) ** 2
    noise = reference.noise.covariance[alive][:, alive] if reference.noise else _noise_covariance(block, variance)
    level = noise.trace().real / len(noise)
    whitener = whitening_matrix(noise / level + _QUIETEST_MODE * np.eye(len(noise)) if level else np.eye(len(noise)))
    energies, components = np.linalg.eigh(coil_covariance(mix(whitener, block)))
    kept = components[:, ::-1][:, : max(np.count_nonzero(energies > _MERE_NOISE * variance), _ALWAYS_KEPT)]
    forward, back = np.zeros((2, kept.shape[1], len(alive)), np.complex64)
    forward[:, alive], back[:, alive] = kept.conj().T @ whitener, (np.linalg.pinv(whitener) @ kept).T
    return forward, back.T
