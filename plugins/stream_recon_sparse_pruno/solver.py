"""Douglas-Rachford splitting between the acquired samples and a sparse image for each mode."""

import functools
import time

import numpy as np
import scipy

from stream_recon import Array, checkpoint
from stream_recon.numerics import map_blocks
from stream_recon_sparse_pruno.modes import Modes
from stream_recon_sparse_pruno.shrinkage import shrink

# The weight of the last estimate against an acquired sample's 1.
_COUPLING = 0.2
_RELAXATION = 1.7
# Of the first mode's misfit: this much is put down to a dim reference there, and not to an absence of signal.
_FORGIVEN = 0.5
# Weak thresholds remove aliasing slowly, so they are approached from this share of the image's level, by this factor.
_FIRST_THRESHOLD = 0.2
_COOLING = 0.75
# A step is small enough when below this share of the threshold, or of the image's level.
_SETTLED_TO_THRESHOLD = 0.015
_SETTLED_TO_LEVEL = 1e-4
_BLOCK_VALUES = 1 << 16
_WORTH_THREADS = 1 << 13


def rms(values: Array) -> float:
    return float(np.sqrt(np.vdot(values, values).real / values.size))


class Splitting:
    """Fits `modes` to those samples of the coil images `aliased` (coil, a, b) that are `acquired` (a, b).

    An axis along which the pattern does not vary is never transformed, so the images may be a strip across it.
    `images` is the estimate for each mode. It is in units of the noise's deviation, like everything here.
    """

    def __init__(self, modes: Modes, aliased: Array, acquired: Array, start: Array | None = None) -> None:
        self.modes = modes
        self._axes = [axis + 1 for axis in (0, 1) if np.diff(acquired, axis=axis).any()] or [1]
        self._samples = self._spectrum(aliased.copy())
        self._weights = (np.fft.ifftshift(acquired) * _RELAXATION / (1 + _COUPLING)).astype(np.complex64)
        self._memory = self._weights + np.float32(1 - _RELAXATION)
        misfits = modes.misfits - _FORGIVEN * modes.misfits.min(axis=0)
        self._gains = ((1 - misfits) / (1 - misfits + misfits / _COUPLING)).astype(np.complex64)
        zero_filled = scipy.fft.ifftn(self._samples * (self._weights != 0), axes=self._axes, norm="ortho")
        self._state = modes.project(zero_filled if start is None else start)
        self._correction = np.zeros_like(self._samples)
        self.images = self._state.copy()
        self._level = rms(self.images)
        self._cooling = _FIRST_THRESHOLD * self._level if start is None else 0.0

    def run(self, threshold: float, iterations: int, deadline: float = np.inf) -> float:
        """Go on until settled, out of steps or late. Returns the last step's size: 1 or less is settled."""
        small = max(_SETTLED_TO_THRESHOLD * threshold, _SETTLED_TO_LEVEL * self._level)
        for _ in range(iterations):
            checkpoint()
            cooling, self._cooling = self._cooling, _COOLING * self._cooling
            size = self._step(max(threshold, cooling)) / small
            if (size <= 1 and cooling <= threshold) or time.monotonic() > deadline:
                break
        return size

    def misfit(self, where: Array) -> float:
        """Per real component, how far the estimate is from the samples `where` (a, b)."""
        difference = self._samples - self._spectrum(self.modes.expand(self.images))
        return rms(difference[:, np.fft.ifftshift(where)]) / np.sqrt(2)

    def _spectrum(self, coil_images: Array) -> Array:
        """Uncentred: a shift of the images turns the samples' phases, and commutes with keeping some of them."""
        return scipy.fft.fftn(coil_images, axes=self._axes, norm="ortho", overwrite_x=True)

    def _correct(self, reflected: Array, coils: slice) -> Array:
        """Add these coils' misfit to their correction, and return that as an image for each mode."""
        misfit, correction = self._spectrum(self.modes.expand(reflected, coils)), self._correction[coils]
        np.subtract(self._samples[coils], misfit, out=misfit)
        misfit *= self._weights
        correction *= self._memory
        correction += misfit
        return self.modes.project(scipy.fft.ifftn(correction, axes=self._axes, norm="ortho"), coils)

    def _step(self, threshold: float) -> float:
        coils, pixels = len(self._samples), self._weights.size
        each = map_blocks if pixels >= _WORTH_THREADS else map
        size = max(_BLOCK_VALUES // pixels, 1)
        groups = [slice(first, first + size) for first in range(0, coils, size)]
        previous, change = self.images, self.images - self._state
        self._state += np.float32(_RELAXATION) * change
        noisy = sum(each(functools.partial(self._correct, previous + change), groups), self._state) * self._gains
        self.images = np.stack(list(each(functools.partial(shrink, threshold=threshold), noisy)))
        return rms(self.images - previous)
