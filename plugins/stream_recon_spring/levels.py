"""The brightness and the error of a GRAPPA result, to which SpRING's parameters are relative."""

from dataclasses import dataclass

import numpy as np

from stream_recon import Array, KSpace
from stream_recon.numerics import coil_norm, ifft, live_coils, noise_deviation, planes_of

_SAMPLED_PLANES = 8
# Single-precision images resolve no finer error.
_MIN_ERROR = 1e-5
# A pixel belongs to the object if it is brighter than this many errors, and than this share of white.
_OBJECT_ERRORS = 2
_OBJECT_SHARE = 0.03
# In widths of the object: an outline is about 4 long, and the edges and texture of a brain are at least this.
_USUAL_DETAIL = 14
_MOST_SPARSENESS = 4.0


@dataclass(frozen=True)
class Levels:
    """`white` is the image's 99th percentile, and `error` a pixel's error over all coils, as a share of that.

    `sparseness` is 1 for an object with texture, and more for one whose edges are few and whose parts are flat.
    """

    white: float
    error: float
    sparseness: float

    @classmethod
    def of(cls, filled: KSpace) -> "Levels":
        """The error is the noise, or more where GRAPPA has amplified it or left aliasing.

        Those show as a roughness of most pixels, whereas the object's own edges are in few of them.
        """
        planes = planes_of(filled)
        brightness, steps, roughness = [], [], []
        for plane in planes[len(planes) // (2 * _SAMPLED_PLANES) :: max(len(planes) // _SAMPLED_PLANES, 1)]:
            images = ifft(plane.data, (1, 2))
            brightness.append(coil_norm(images))
            steps.append(np.hypot(*(coil_norm(images - np.roll(images, 1, axis)) for axis in (1, 2))) / 2)
            for axis in (1, 2):
                if images.shape[axis] > 1:
                    images = np.diff(images, axis=axis) * 0.5**0.5
            roughness.append(coil_norm(images))
        white = float(np.percentile(brightness, 99) or np.max(brightness)) or 1.0
        noise = noise_deviation(filled) * (2 * live_coils(filled.data)) ** 0.5
        error = max(noise / white, float(np.median(roughness)) / white, _MIN_ERROR)
        detail = _detail(np.divide(brightness, white), np.divide(steps, white), error)
        return cls(white, error, min(max(_USUAL_DETAIL / detail, 1.0), _MOST_SPARSENESS))


def _detail(brightness: Array, steps: Array, error: float) -> float:
    """How many pixels the steps beyond the error take up (their participation ratio), over the object's width."""
    excess = np.maximum(np.square(steps, dtype=np.float64) - error**2, 0)
    pixels = np.count_nonzero(brightness > max(_OBJECT_ERRORS * error, _OBJECT_SHARE))
    if not pixels or not excess.any():
        return _USUAL_DETAIL
    return float(excess.sum() ** 2 / np.square(excess).sum() / np.sqrt(pixels * len(steps)))
