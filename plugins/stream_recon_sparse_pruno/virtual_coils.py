"""Virtual coils with white noise, less those that hold nothing else."""

import numpy as np

from stream_recon import Array, Reference
from stream_recon.numerics import coil_covariance, whitening_matrix, window_covariance

_WINDOW = (3, 3)
_LEAST_WINDOWS_PER_VALUE = 2
_MOST_WINDOWS = 4096
# Of the reference's mean energy: with less noise than this, an estimate of its covariance would be one of signal.
_NOISE_FREE = 1e-6
_RIDGE = 0.1
# Of the mean noise variance. No coil, however quiet it seems, gets more weight than this allows.
_QUIETEST_MODE = 1e-3
_ALWAYS_KEPT = 12
# In noise variances: a virtual coil with less energy than this at the bright centre of k-space is left out.
_MERE_NOISE = 2.0


def mix(matrix: Array, data: Array) -> Array:
    return np.tensordot(matrix, data, 1)


def _estimated_noise(block: Array) -> Array | None:
    """The covariance of what a sample's neighbours in all coils cannot predict; None if that cannot be told."""
    coils, floor = len(block), _NOISE_FREE * np.square(np.abs(block), dtype=np.float64).mean()
    planes = block.transpose(1, 2, 3, 0)
    height, width = (min(side, size) for side, size in zip(_WINDOW, planes.shape[1:3], strict=True))
    windows = (planes.shape[1] - height + 1) * (planes.shape[2] - width + 1)
    planes = planes[:: -(-len(planes) * windows // _MOST_WINDOWS)]
    values = height * width * coils
    if len(planes) * windows < _LEAST_WINDOWS_PER_VALUE * values:
        return None
    covariance = window_covariance(planes, (height, width)) / floor + _RIDGE * np.eye(values)
    middle = slice(height * width // 2 * coils, (height * width // 2 + 1) * coils)
    noise = np.linalg.inv(np.linalg.solve(covariance, np.eye(values)[:, middle])[middle])
    return floor * noise if noise.trace().real > coils else None


def virtual_coils(reference: Reference) -> tuple[Array, Array]:
    """The matrices to the virtual coils and back. The noise keeps its mean variance, and dead coils stay zero."""
    alive = reference.data.any(axis=(1, 2, 3))
    block = reference.data[alive]
    noise = reference.noise.covariance[alive][:, alive] if reference.noise else _estimated_noise(block)
    whitener, variance = np.eye(len(block)), 0.0
    if noise is not None and (variance := noise.trace().real / len(noise)):
        whitener = whitening_matrix(noise / variance + _QUIETEST_MODE * whitener)
    energies, components = np.linalg.eigh(coil_covariance(mix(whitener, block)))
    kept = components[:, ::-1][:, : max(np.count_nonzero(energies > _MERE_NOISE * variance), _ALWAYS_KEPT)]
    forward, back = np.zeros((2, kept.shape[1], len(reference.data)), np.complex64)
    forward[:, alive], back[:, alive] = kept.conj().T @ whitener, (np.linalg.pinv(whitener) @ kept).T
    return forward, back.T
