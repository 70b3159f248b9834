"""Choosing the filter's window by Stein's unbiased estimate of its risk, with one draw of noise."""

from collections.abc import Callable

import numpy as np

from stream_recon import Array
from stream_recon.numerics import fft

_WINDOWS = (3, 5, 7, 11, 15)
# The choice needs no more than a slab of a large image or a volume.
_MAX_VALUES = 2**19
_MIN_COLUMNS = 16
_PROBE = 0.1
# Of the noise's energy. The estimate does not see what smoothing does to aliasing, so a wider window must win clearly.
_MARGIN = 0.05


def slab(coil_images: Array) -> Array:
    """Central columns along the readout. They keep the lines of k-space apart."""
    columns = coil_images.shape[-1]
    kept = max(_MAX_VALUES * columns // coil_images.size, _MIN_COLUMNS)
    return coil_images[..., max((columns - kept) // 2, 0) :][..., :kept].copy()


def best_window(images: Array, replica: Array, lines: Array, shrink: Callable[[Array, int], None]) -> int:
    """`replica` is what noise alone gives in `images`, `shrink` filters in place, and only its (kz, ky) `lines` count.

    A filter that changes y by r(y) changes the squared error by |r|^2 + 2 Re <noise, r>. The second term is estimated
    from how r answers a little of the replica.
    """

    def on_lines(coil_images: Array) -> Array:
        return fft(coil_images, (1, 2))[:, lines].astype(np.complex128)

    def change(coil_images: Array, window: int) -> Array:
        filtered = coil_images.copy()
        shrink(filtered, window)
        return on_lines(filtered - coil_images)

    noise, probed = on_lines(replica), images + np.float32(_PROBE) * replica
    margin = _MARGIN * np.vdot(noise, noise).real
    best, least = _WINDOWS[0], np.inf
    for window in _WINDOWS:
        plain = change(images, window)
        risk = np.vdot(plain, plain).real + 2 * np.vdot(noise, change(probed, window) - plain).real / _PROBE
        if risk >= least - margin:
            break
        best, least = window, risk
    return best
