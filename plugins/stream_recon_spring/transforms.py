"""Sparsifying transforms of coil images (a, b, coil). Coefficients keep the coil as their last axis."""

from typing import Protocol

import numpy as np

from stream_recon import Array


class Transform(Protocol):
    def forward(self, images: Array) -> Array: ...

    def adjoint(self, coefficients: Array) -> Array: ...


class FiniteDifferences:
    """Each pixel's step to the next one, periodically, along both axes: (2, a, b, coil)."""

    def forward(self, images: Array) -> Array:
        steps = np.empty((2, *images.shape), images.dtype)
        for pixels, out in ((images, steps[0]), (images.swapaxes(0, 1), steps[1].swapaxes(0, 1))):
            np.subtract(pixels[1:], pixels[:-1], out=out[:-1])
            np.subtract(pixels[0], pixels[-1], out=out[-1])
        return steps

    def adjoint(self, coefficients: Array) -> Array:
        down, across = coefficients
        images = np.roll(down, 1, 0)
        images[:, 1:] += across[:, :-1]
        images[:, 0] += across[:, -1]
        images -= down
        images -= across
        return images
