"""Filtering, resampling and scaling the reconstructed images."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from stream_recon import Array, Context, DataError, ImageArray, Output
from stream_recon.numerics import fft, ifft, resize
from stream_recon_gadgets.generic import labels
from stream_recon_gadgets.generic.arrays import (
    ArrayGadget,
    KSpaceGadget,
    first_meta,
    map_frames,
    numbers,
    role_of,
    sampled_ranges,
    space_of,
    values_of,
    windowed,
    with_meta,
)
from stream_recon_gadgets.generic.windows import gaussian, hann, noise_neutral, separable, tapered_hann

_Filter = Literal["Gaussian", "Hanning", "TaperedHanning", "None"]
_SIGMA_HELP = "Deviations of the Gaussian from the centre to the edge."
_WIDTH_HELP = "The ramp of TaperedHanning, as a share of the window."
_MAX_PIXELS = 1 << 28
_AUTOMATIC_PEAK = 2048
_AUTOMATIC_FACTORS = (4.0, 2.0, 1.0)
_AUTOMATIC_IMAGES = 24


class KSpaceFilter(KSpaceGadget):
    """Apodise k-space against ringing, keeping the noise level."""

    name = "GenericReconKSpaceFilteringGadget"

    filterRO: _Filter = Field("Gaussian", description="The window along kx.")
    filterRO_sigma: float = Field(1.0, description=_SIGMA_HELP)
    filterRO_width: float = Field(0.15, ge=0, description=_WIDTH_HELP)
    filterE1: _Filter = Field("Gaussian", description="The window along ky.")
    filterE1_sigma: float = Field(1.0, description=_SIGMA_HELP)
    filterE1_width: float = Field(0.15, ge=0, description=_WIDTH_HELP)
    filterE2: _Filter = Field("Gaussian", description="The window along kz.")
    filterE2_sigma: float = Field(1.0, description=_SIGMA_HELP)
    filterE2_width: float = Field(0.15, ge=0, description=_WIDTH_HELP)

    def change(self, array: ImageArray) -> ImageArray:
        window = separable(list(map(self._window, labels.AXIS_NAMES, array.data.shape[4:], sampled_ranges(array))))
        return array if (window == 1).all() else windowed(array, window)

    def _window(self, axis: str, length: int, sampled: slice) -> Array:
        kind, sigma, share = (getattr(self, f"filter{axis}{suffix}") for suffix in ("", "_sigma", "_width"))
        if kind == "None" or length == 1:
            return np.ones(length)
        size = length
        if sampled.start and sampled.stop < length:
            size = min(2 * max(length // 2 - sampled.start, sampled.stop - 1 - length // 2) + 1, length)
        if kind == "Gaussian":
            window = gaussian(size, sigma)
        else:
            window = hann(size) if kind == "Hanning" else tapered_hann(size, math.ceil(share * size))
        return noise_neutral(resize(window, (length,)), sampled)


class FieldOfViewAdjustment(ArrayGadget):
    """Resample the images to the pixels of the recon space, and crop them to its matrix."""

    name = "GenericReconFieldOfViewAdjustmentGadget"

    def process(self, message: ImageArray) -> Iterator[Output]:
        if not message.data.size:
            yield message
            return
        encoded_fov, recon_fov, matrix = (
            numbers(message, name, 3) for name in ("encoding_FOV", "recon_FOV", "recon_matrix")
        )
        if not (encoded_fov and recon_fov and matrix):
            raise DataError("the images lack the meta attributes encoding_FOV, recon_FOV or recon_matrix")
        shape = message.data.shape[4:]
        final = [int(size) or length for size, length in zip(matrix[::-1], shape, strict=True)]
        grid = [*map(_resampled_size, final[:2], encoded_fov[:0:-1], recon_fov[:0:-1]), final[2]]
        if shape[0] == 1:
            grid[0] = final[0] = 1
        if math.prod(map(max, grid, final)) > _MAX_PIXELS:
            raise DataError(f"the fields of view and the recon matrix ask for an image of {grid[::-1]} pixels")
        if shape == tuple(grid) == tuple(final):
            yield message
        else:
            yield self._context.jobs.submit(_resampled, message, tuple(grid), tuple(final))


def _resampled_size(size: int, encoded_fov: float, recon_fov: float) -> int:
    """The pixels of the recon space that span the encoded field of view."""
    if min(encoded_fov, recon_fov) <= 0 or abs(encoded_fov - recon_fov) * size < recon_fov / 2:
        return size
    return max(2 * math.floor(encoded_fov * size / (2 * recon_fov) + 0.5), 2)


def _resampled(array: ImageArray, grid: tuple[int, ...], final: tuple[int, ...]) -> ImageArray:
    shape = array.data.shape[4:]
    # Gadgetron pads y, z and x in turn, and in 3D each step also gains the root of the number of partitions.
    depths = shape[0], shape[0], grid[0]
    gain = math.prod(new / old * depth for old, new, depth in zip(shape, grid, depths, strict=True) if new > old)

    def resample(image: Array) -> Array:
        return resize(image if shape == grid else ifft(resize(fft(image), grid)) * math.sqrt(gain), final)

    headers = array.headers.copy()
    headers["matrix_size"] = final[::-1]
    return replace(array, data=map_frames(array.data, final, resample), headers=headers)


class NoiseStdMap(ArrayGadget):
    """After each SNR map with enough N, send the standard deviation of its magnitudes over N."""

    name = "GenericReconNoiseStdMapComputingGadget"

    start_N_for_std_map: int = Field(5, ge=0, description="The first N that counts.")

    def process(self, message: ImageArray) -> Iterator[Output]:
        yield message
        count = message.data.shape[2]
        if role_of(message) == labels.SNR_MAP and count > self.start_N_for_std_map:
            deviations = np.abs(message.data[:, :, self.start_N_for_std_map :]).std(axis=2, keepdims=True)
            headers = message.headers[:, :, :1].copy()
            headers["image_series_index"] *= 10
            marks = {
                labels.ROLE: labels.STD_MAP,
                labels.COMMENT: ["GT", "SNR", labels.STD_MAP],
                labels.DESCRIPTION: f"_{labels.STD_MAP}",
                labels.DEDICATED_SCALE: "1",
            }
            meta = tuple({**meta, **marks} for meta in message.meta[::count])
            yield ImageArray(deviations.astype(np.complex64), headers, meta)


class ImageArrayScaling(ArrayGadget):
    """Multiply the images by a factor that suits their role, and note it in their meta attributes."""

    name = "GenericReconImageArrayScalingGadget"

    use_constant_scalingFactor: bool = Field(True, description="If false, the factor follows from the brightest pixel.")
    scalingFactor: float = Field(4.0, description="The constant factor. Unless positive, it is found automatically.")
    min_intensity_value: int = Field(64, description="An automatic factor takes a lower peak to 2048.")
    max_intensity_value: int = Field(4095, gt=0, description="The same for a higher peak.")
    auto_scaling_only_once: bool = Field(True, description="The first automatic factor serves all later arrays.")
    use_dedicated_scalingFactor_meta_field: str = Field(
        labels.DEDICATED_SCALE, description="Arrays with this attribute get the dedicated factor."
    )
    scalingFactor_dedicated: float = Field(100.0, description="The dedicated factor.")
    scalingFactor_gfactor_map: float = Field(100.0, description="The factor for g-factor maps.")
    scalingFactor_snr_map: float = Field(10.0, description="The factor for SNR maps.")
    scalingFactor_snr_std_map: float = Field(1000.0, description="The factor for their standard deviations.")

    def start(self, context: Context) -> None:
        super().start(context)
        self._automatic: dict[int, float] = {}

    def process(self, message: ImageArray) -> Iterator[Output]:
        factor = self._factor(message)
        yield with_meta(
            replace(message, data=message.data * np.float32(factor)),
            lambda meta: {
                labels.COMMENT: [*values_of(meta, labels.COMMENT), f"x{factor:.4g}"],
                "GADGETRON_ScaleRatio": f"{factor:g}",
            },
        )

    def _factor(self, array: ImageArray) -> float:
        by_role = {
            labels.SNR_MAP: self.scalingFactor_snr_map,
            labels.G_FACTOR: self.scalingFactor_gfactor_map,
            labels.STD_MAP: self.scalingFactor_snr_std_map,
        }
        if role_of(array) in by_role:
            return by_role[role_of(array)]
        if self.use_dedicated_scalingFactor_meta_field in first_meta(array):
            return self.scalingFactor_dedicated
        if self.use_constant_scalingFactor and self.scalingFactor > 0:
            return self.scalingFactor
        space = space_of(array)
        if space not in self._automatic or not self.auto_scaling_only_once:
            self._automatic[space] = self._fitting_factor(array.data.reshape(-1, *array.data.shape[4:]))
        return self._automatic[space]

    def _fitting_factor(self, images: Array) -> float:
        first = max(len(images) // 2 - _AUTOMATIC_IMAGES // 2, 0)
        peak = float(np.abs(images[first : first + _AUTOMATIC_IMAGES]).max(initial=0)) or 1.0
        if not self.min_intensity_value <= peak <= self.max_intensity_value:
            return _AUTOMATIC_PEAK / peak
        return next(factor for factor in _AUTOMATIC_FACTORS if peak * factor <= self.max_intensity_value)
