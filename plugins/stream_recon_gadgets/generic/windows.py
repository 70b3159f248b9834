"""Gadgetron's k-space windows. Each has its centre at N // 2, so one of even length starts with a zero."""

from collections.abc import Sequence

import numpy as np

from stream_recon import Array, DataError
from stream_recon.numerics import resize


def _centred(odd: Array, length: int) -> Array:
    return resize(odd, (length,))


def hann(length: int) -> Array:
    return _centred(np.hanning((length - 1 | 1) + 2)[1:-1], length)


def gaussian(length: int, sigma: float) -> Array:
    return _centred(np.exp(-((sigma * np.linspace(-1, 1, length - 1 | 1)) ** 2) / 2), length)


def tapered_hann(length: int, width: int) -> Array:
    odd = length - 1 | 1
    return _centred(taper(odd + 2, slice(1, odd + 1), width if width < length else 1)[1:-1], length)


def ramp(width: int) -> Array:
    return np.hanning(2 * width + 2)[1 : width + 1]


def taper(length: int, sampled: slice, width: int) -> Array:
    """One where sampled and zero elsewhere, with a ramp on each side that stops short of the edge."""
    count = sampled.stop - sampled.start
    rising = np.concatenate([ramp(width if 0 < width < length else 1), np.ones(count)])[:count]
    window = np.zeros(length)
    window[sampled] = np.minimum(rising if sampled.start else 1, rising[::-1] if sampled.stop < length else 1)
    return window


def symmetric_reach(length: int, sampled: slice) -> int:
    """How far from the centre both sides are sampled."""
    reach = min(length // 2 - sampled.start, sampled.stop - 1 - length // 2)
    if reach < 0:
        raise DataError(f"the sampled range {sampled.start} to {sampled.stop - 1} misses the centre of {length} points")
    return reach


def symmetric_hann(length: int, sampled: slice) -> Array:
    """A Hann window over as much as was sampled on both sides of the centre."""
    return _centred(hann(2 * symmetric_reach(length, sampled) + 1), length)


def noise_neutral(window: Array, sampled: slice = slice(None)) -> Array:
    """Scaled to a mean square of 1 over the sampled points."""
    if not (window[sampled] ** 2).any():
        raise DataError(f"the k-space filter leaves nothing of the sampled points among {len(window)}")
    return window / np.sqrt(np.mean(window[sampled] ** 2))


def separable(windows: Sequence[Array]) -> Array:
    """The product (z, y, x) of a window for each axis."""
    along_z, along_y, along_x = windows
    return (along_z[:, np.newaxis, np.newaxis] * along_y[:, np.newaxis] * along_x).astype(np.float32)
