"""Completing k-space of which one side was cut short, from the symmetry of an image with a smooth phase."""

import functools
from collections.abc import Iterable, Sequence

import numpy as np

from stream_recon.model.arrays import Array, Shape
from stream_recon.numerics.fourier import fft, ifft

# Undersampling and even sizes leave the two sides a little unequal.
_SLACK_SAMPLES = 2
_SLACK_SHARE = 0.08
_RAMP_SHARE = 0.5
_FAINT = 0.01


def _reaches(length: int, sampled: slice) -> tuple[int, int]:
    return length // 2 - sampled.start, sampled.stop - 1 - length // 2


def _outer(windows: Iterable[Array]) -> Array:
    return np.asarray(functools.reduce(np.multiply.outer, windows), np.float32)


def symmetric_reaches(shape: Shape, sampled: Sequence[slice]) -> dict[int, int]:
    """For each axis that is partial, how far its shorter side goes from the centre."""
    sides = (sorted(_reaches(length, span)) for length, span in zip(shape, sampled, strict=True))
    return {
        axis: short
        for axis, (short, long) in enumerate(sides)
        if long - short > max(_SLACK_SAMPLES, _SLACK_SHARE * long)
    }


class PartialKSpace:
    """The windows for a (kz, ky, kx) grid on which the lines `region` and the columns `readout` are known.

    `trust` is 1 on the known samples and falls to 0 towards a cut edge. `weights` count each pair of opposite
    samples twice in all; their mean square is the noise variance of the completed image.
    """

    def __init__(self, region: Array, sampled: Sequence[slice], samples: int) -> None:
        shape = (*region.shape, samples)
        trusts, low_passes = [], []
        reaches = symmetric_reaches(shape, sampled)
        for axis, (length, span) in enumerate(zip(shape, sampled, strict=True)):
            k = np.arange(length) - length // 2
            before, after = _reaches(length, span)
            trust = ((k >= -before) & (k <= after)).astype(float)
            if axis in reaches:
                from_edge = reaches[axis] + 1 + (k if before < after else -k)
                trust *= np.sin(np.pi / 2 * np.clip(from_edge / (_RAMP_SHARE * reaches[axis] + 1), 0, 1)) ** 2
            trusts.append(trust)
            low_passes.append(np.cos(np.pi / 2 * np.clip(k / (min(before, after) + 1), -1, 1)) ** 2)
        self.trust = _outer(trusts) * region[..., np.newaxis]
        self._low_pass = _outer(low_passes)
        opposite = self.trust[np.ix_(*((n // 2 * 2 - np.arange(n)) % n for n in shape))]
        self.weights = 2 * self.trust / np.maximum(self.trust + opposite, np.float32(1e-12))

    def complete(self, kspace: Array, iterations: int = 0) -> Array:
        """Homodyne detection, then rounds of POCS, which put the measured samples back and so keep their phase."""
        smooth = ifft(kspace * self._low_pass)
        phase, size = np.exp(1j * np.angle(smooth)).astype(np.complex64), np.abs(smooth)
        # Where the smooth image vanishes its phase is noise, which would spread. The zero-filled image stays there.
        belief = np.square(np.minimum(size / max(_FAINT * float(size.max()), 1e-30), 1))
        fallback = (1 - belief) * ifft(kspace)

        def with_smooth_phase(estimate: Array) -> Array:
            return fft(belief * (ifft(estimate) * phase.conj()).real * phase + fallback)

        estimate = with_smooth_phase(kspace * self.weights)
        for done in range(iterations):
            estimate = with_smooth_phase(estimate) if done else estimate
            estimate += self.trust * (kspace - estimate)
        return estimate
