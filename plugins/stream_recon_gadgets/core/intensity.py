"""Gadgets that scale real images and turn them into integers."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from stream_recon import IMAGE_TYPES, DataError, GadgetProperties, Image, PipelineError, Stage
from stream_recon_gadgets.core.images import ImageGadget, with_pixels

_BRIGHT_SHARE = 0.99
# The gain for anything fainter would overflow single precision.
_FAINTEST_PEAK = 1e-30
_WINDOW_CENTRE = "GADGETRON_WindowCenter"


def _require_finite(image: Image) -> None:
    if not np.isfinite(image.data).all():
        raise DataError(f"the image of {image.counters} in series {image.series} holds NaN or infinite pixels")


class AutoScale(Stage, GadgetProperties):
    """Scale each real magnitude image on its own, so that its 99th percentile is near `max_value`."""

    name = "AutoScaleGadget"
    takes = (Image,)
    makes = (Image,)

    max_value: float = Field(2048, gt=0, description="What the bright end of the image becomes.")
    histogram_bins: int = Field(100, ge=1, le=1 << 24, description="The steps in which the percentile is found.")

    def process(self, message: Image) -> Iterator[Image]:
        data, bins = message.data, self.histogram_bins
        if data.dtype.kind == "c" or message.header["image_type"] != IMAGE_TYPES["magnitude"]:
            yield message
            return
        _require_finite(message)
        if (peak := data.max()) <= _FAINTEST_PEAK:
            yield message
            return
        counts = np.bincount(np.clip(data / peak * bins, 0, bins - 1).astype(np.intp).ravel())
        bright_bin = int(np.searchsorted(counts.cumsum(), _BRIGHT_SHARE * data.size))
        scaled = data * (self.max_value * bins / ((bright_bin + 2) * float(peak)))
        if data.dtype.kind != "f":
            scaled = scaled.clip(np.iinfo(data.dtype).min, np.iinfo(data.dtype).max).astype(data.dtype)
        yield replace(message, data=scaled)


class _FloatToInteger(ImageGadget):
    input_type = np.float32
    pixel_type: ClassVar[type[np.integer[Any]]]

    min_intensity: int = Field(0, description="Lower values are raised to this.")
    max_intensity: int = Field(4095, description="Higher values are lowered to this.")
    intensity_offset: int = Field(2048, description="What zero becomes in a real, imaginary or phase image.")

    def check(self, upstream: Mapping[str, Stage]) -> None:
        limits = np.iinfo(self.pixel_type)
        if not limits.min <= self.min_intensity <= self.max_intensity <= limits.max:
            raise PipelineError(f"min_intensity and max_intensity must rise within {limits.min} to {limits.max}")

    def convert(self, message: Image) -> Iterator[Image]:
        _require_finite(message)
        if message.kind == "phase":
            values = message.data * self.intensity_offset / np.float32(np.pi) + self.intensity_offset
        elif message.kind in ("real", "imaginary"):
            values, message = message.data + self.intensity_offset, self._with_shifted_window(message)
        else:
            values = np.abs(message.data)
        clamped = values.astype(np.float64).clip(self.min_intensity, self.max_intensity)
        # The cast truncates, so halves round away from zero.
        clamped += np.copysign(0.5, clamped)
        yield with_pixels(message, clamped.astype(self.pixel_type))

    def _with_shifted_window(self, image: Image) -> Image:
        if _WINDOW_CENTRE not in image.meta:
            return image
        try:
            centre = int(float(np.ravel(image.meta[_WINDOW_CENTRE])[0]))
        except (ValueError, IndexError, OverflowError) as error:
            raise DataError(f"the meta attribute {_WINDOW_CENTRE} is not a number") from error
        return replace(image, meta={**image.meta, _WINDOW_CENTRE: str(centre + self.intensity_offset)})


class FloatToUShort(_FloatToInteger):
    """Clamp and round float images to unsigned 16-bit pixels."""

    name = "FloatToUShortGadget"
    pixel_type = np.uint16


class FloatToShort(_FloatToInteger):
    """Clamp and round float images to signed 16-bit pixels."""

    name = "FloatToShortGadget"
    pixel_type = np.int16

    min_intensity: int = Field(-32768, description="Lower values are raised to this.")
    max_intensity: int = Field(32767, description="Higher values are lowered to this.")
    intensity_offset: int = Field(0, description="What zero becomes in a real, imaginary or phase image.")


class FloatToUInt(_FloatToInteger):
    """Clamp and round float images to unsigned 32-bit pixels."""

    name = "FloatToUIntGadget"
    pixel_type = np.uint32


class FloatToInt(_FloatToInteger):
    """Clamp and round float images to signed 32-bit pixels."""

    name = "FloatToIntGadget"
    pixel_type = np.int32
