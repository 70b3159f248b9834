"""The brightness and the error of a GRAPPA result, to which SpRING's parameters are relative."""

from dataclasses import dataclass

import numpy as np

from stream_recon import KSpace
from stream_recon.numerics import ifft, live_coils, noise_deviation, planes_of
from stream_recon_combiners.weights import coil_norm

_SAMPLED_PLANES = 8
# Single-precision images resolve no finer error.
_MIN_ERROR = 1e-5


@dataclass(frozen=True)
class Levels:
    """`white` is the image's 99th percentile, and `error` a pixel's error over all coils, as a share of that."""

    white: float
    error: float

    @classmethod
    def of(cls, filled: KSpace) -> "Levels":
        """The error is the noise, or more where GRAPPA has amplified it or left aliasing.

        Those show as a roughness of most pixels, whereas the object's own edges are in few of them.
        """
        planes = planes_of(filled)
        brightness, roughness = [], []
        for plane in planes[len(planes) // (2 * _SAMPLED_PLANES) :: max(len(planes) // _SAMPLED_PLANES, 1)]:
            images = ifft(plane.data, (1, 2))
            brightness.append(coil_norm(images))
            for axis in (1, 2):
                if images.shape[axis] > 1:
                    images = np.diff(images, axis=axis) * 0.5**0.5
            roughness.append(coil_norm(images))
        white = float(np.percentile(brightness, 99) or np.max(brightness)) or 1.0
        noise = noise_deviation(filled) * (2 * live_coils(filled.data)) ** 0.5
        return cls(white, max(noise / white, float(np.median(roughness)) / white, _MIN_ERROR))
