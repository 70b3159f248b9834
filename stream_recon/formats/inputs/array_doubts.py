"""Signs that an array is not the k-space that it is taken for. It would still give an image, but a wrong one."""

from collections.abc import Iterator

import numpy as np

from stream_recon.model.arrays import Array

# Peak over mean power. That of k-space is about the number of pixels in the object: hundreds or more.
_MIN_PEAK = 30
_MIN_SAMPLES = 1024
# Power relative to the strongest line's, and to the weakest real line's.
_ROUNDING = 1e-11
_GAP = 1e-4


def doubts(frame: Array, origin: str) -> Iterator[str]:
    """`frame` is (coil, kz, ky, kx), and not all zero."""
    power = sum((np.square(np.abs(coil), dtype=np.float64) for coil in frame), np.zeros(frame.shape[1:]))
    samples = power[power > 0]
    if samples.size >= _MIN_SAMPLES and samples.max() < _MIN_PEAK * samples.mean():
        yield f"{origin} has no peak as k-space has: it may hold images or only noise, or need other --axes"
    lines = power.sum(axis=-1)
    lines = np.sort(lines[lines > 0])
    gaps = np.flatnonzero((lines[:-1] < _ROUNDING * lines[-1]) & (lines[:-1] < _GAP * lines[1:]))
    if gaps.size:
        yield (
            f"{gaps[-1] + 1} lines of {origin} hold only rounding errors, yet count as acquired. "
            "If they were not, set them to zero, or the image is aliased"
        )
