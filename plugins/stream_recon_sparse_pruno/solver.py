"""Douglas-Rachford splitting between the acquired samples and a sparse image of each mode."""

from collections.abc import Iterator

import numpy as np
import scipy

from stream_recon import Array
from stream_recon.numerics import ifft
from stream_recon_sparse_pruno.modes import Modes
from stream_recon_sparse_pruno.shrinkage import shrink

RHO = 0.1
ALPHA = 1.5
SUB = 1
EW = 1


def estimates(modes: Modes, data: Array, acquired: Array, threshold: float) -> Iterator[Array]:
    axes = [axis + 1 for axis in (0, 1) if np.diff(acquired, axis=axis).any()]
    aliased = ifft(data, (1, 2))
    samples = scipy.fft.fftn(aliased, axes=axes)
    weights = (np.fft.ifftshift(acquired) * ALPHA / (1 + RHO)).astype(np.complex64)
    keep = weights + np.float32(1 - ALPHA)
    misfits = modes.misfits - SUB * modes.misfits.min(axis=0)
    gains = ((1 - misfits) / (1 - misfits + EW * misfits / RHO + 1e-9)).astype(np.float32)
    state, residual = modes.project(aliased), np.zeros_like(samples)
    noisy = state.copy()
    while True:
        images = shrink(noisy * gains, threshold)
        yield images
        misfit = scipy.fft.fftn(modes.expand(2 * images - state), axes=axes, overwrite_x=True)
        np.subtract(samples, misfit, out=misfit)
        misfit *= weights
        residual *= keep
        residual += misfit
        state += np.float32(ALPHA) * (images - state)
        noisy = state + modes.project(scipy.fft.ifftn(residual, axes=axes))
