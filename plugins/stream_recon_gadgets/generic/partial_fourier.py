"""The two ways to treat k-space of which one side is cut short."""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
from pydantic import Field

from stream_recon import Array, ImageArray, checkpoint
from stream_recon.numerics import fft, ifft, resize
from stream_recon_gadgets.generic.arrays import KSpaceGadget, sampled_ranges, space_of, windowed
from stream_recon_gadgets.generic.windows import noise_neutral, ramp, separable, symmetric_hann, symmetric_reach, taper

_WIDTH_HELP = "The ramp along {}, as a share of the axis."


class _PartialFourier(KSpaceGadget):
    def change(self, array: ImageArray) -> ImageArray:
        header, shape, ranges = self._header, array.data.shape[4:], sampled_ranges(array)
        steps = header.encoding(space_of(array)).acceleration if header.encodings else (1, 1)
        for axis, step in enumerate(steps):
            # Undersampling alone can leave the two halves this unequal.
            if abs(ranges[axis].start + ranges[axis].stop - 1 - shape[axis] // 2 * 2) <= step:
                ranges[axis] = slice(0, shape[axis])
        return array if ranges == [slice(0, length) for length in shape] else self.complete(array, ranges)

    @abstractmethod
    def complete(self, array: ImageArray, ranges: list[slice]) -> ImageArray:
        """`ranges` are the sampled (kz, ky, kx), of which at least one is partial."""


class PartialFourierFilter(_PartialFourier):
    """Soften the edge of partial Fourier k-space with a ramp, keeping the noise level."""

    name = "GenericReconPartialFourierHandlingFilterGadget"

    partial_fourier_filter_RO_width: float = Field(0.15, ge=0, description=_WIDTH_HELP.format("kx"))
    partial_fourier_filter_E1_width: float = Field(0.15, ge=0, description=_WIDTH_HELP.format("ky"))
    partial_fourier_filter_E2_width: float = Field(0.15, ge=0, description=_WIDTH_HELP.format("kz"))
    partial_fourier_filter_densityComp: bool = Field(False, description="Double what has no mirror image.")

    def complete(self, array: ImageArray, ranges: list[slice]) -> ImageArray:
        shares = (getattr(self, f"partial_fourier_filter_{axis}_width") for axis in ("E2", "E1", "RO"))
        return windowed(array, separable(list(map(self._window, array.data.shape[4:], ranges, shares))))

    def _window(self, length: int, sampled: slice, share: float) -> Array:
        count = sampled.stop - sampled.start
        if count == length:
            return np.ones(length)
        if sampled.start and sampled.stop < length:
            # Both sides stop short. The longer one stands for the edge of a smaller k-space.
            symmetric_reach(length, sampled)
            early, late = 2 * (length // 2 - sampled.start + 1), 2 * (sampled.stop - length // 2)
            start = late - count if late > early else 0
            return resize(self._window(max(early, late), slice(start, start + count), share), (length,))
        width = int(length * share)
        window = taper(length, sampled, width)
        if self.partial_fourier_filter_densityComp:
            reach = symmetric_reach(length, sampled)
            outwards = window[length // 2 :] if sampled.start else window[length // 2 :: -1]
            rising = ramp(width if 0 < width < length else 1)[-reach - 1 :]
            outwards[reach + 1 - len(rising) : reach + 1] = 1 + rising
            outwards[reach + 1 :] = 2
        return noise_neutral(window, sampled)


class PartialFourierPocs(_PartialFourier):
    """Estimate the missing side of k-space by imposing the phase of its symmetric centre."""

    name = "GenericReconPartialFourierHandlingPOCSGadget"

    partial_fourier_POCS_iters: int = Field(6, ge=0, le=10000, description="The most rounds.")
    partial_fourier_POCS_thres: float = Field(0.01, description="Stop once the array changes by less than this share.")
    partial_fourier_POCS_transitBand: int = Field(24, ge=0, description="Points in kx and ky over which to blend.")
    partial_fourier_POCS_transitBand_E2: int = Field(16, ge=0, description="The same in kz.")

    def complete(self, array: ImageArray, ranges: list[slice]) -> ImageArray:
        shape, (kz, ky, kx) = array.data.shape[4:], ranges
        images = array.data.astype(np.complex64, copy=False)
        estimate = measured = fft(images)
        smooth = ifft(measured * separable(list(map(symmetric_hann, shape, ranges))))
        phase = smooth / np.maximum(np.abs(smooth), np.finfo(np.float32).tiny)
        for _ in range(self.partial_fourier_POCS_iters):
            checkpoint()
            estimate = fft(np.abs(images) * phase)
            restored = estimate.copy()
            restored[..., kz, ky, kx] = measured[..., kz, ky, kx]
            previous, images = images, ifft(restored)
            if _norm(images - previous) < self.partial_fourier_POCS_thres * _norm(previous):
                break
        bands = self.partial_fourier_POCS_transitBand_E2, *[self.partial_fourier_POCS_transitBand] * 2
        if any(bands):
            widths = map(min, bands, map(symmetric_reach, shape, ranges))
            images = ifft(estimate + separable(list(map(taper, shape, ranges, widths))) * (measured - estimate))
        return replace(array, data=images)


def _norm(values: Array) -> float:
    return float(np.sqrt(np.square(np.abs(values), dtype=np.float64).sum()))
