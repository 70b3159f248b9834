"""Whether lines read out in opposite directions fit together."""

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.numerics.fourier import ifft

_ANGLES = 64
_DELAYS = np.linspace(-4, 4, 161)


def ghost_share(kspace: Array, backwards: Array) -> float:
    """The share of the image's summed magnitude that the best delay and phase of the `backwards` lines would remove.

    `kspace` is (coil, kz, ky, kx) and `backwards` (kz, ky). A ghost spreads the signal, which raises that sum.
    """
    kspace = kspace / np.abs(kspace).max()
    first, second = (ifft(kspace * lines[..., np.newaxis]) for lines in (~backwards, backwards))
    power, cross = (np.abs(first) ** 2 + np.abs(second) ** 2).sum(axis=0), 2 * (first.conj() * second).sum(axis=0)
    turns = np.exp(2j * np.pi * np.arange(_ANGLES) / _ANGLES).astype(np.complex64)
    columns = np.array([np.sqrt(np.maximum(power + (cross * turn).real, 0)).sum(axis=(0, 1)) for turn in turns])
    x = np.arange(kspace.shape[-1])
    ramps = np.rint(np.outer(_DELAYS, x / len(x) - 0.5) * _ANGLES).astype(int)
    best = min(columns[(ramps + angle) % _ANGLES, x].sum(axis=1).min() for angle in range(_ANGLES))
    return float(1 - best / columns[0].sum())
