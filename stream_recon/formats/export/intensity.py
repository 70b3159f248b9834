"""One scale for a whole series: integers, the rescale that gives the values back, and a window."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stream_recon.formats.image_records import meta_numbers
from stream_recon.model.arrays import Array
from stream_recon.model.messages import Image

_WHITE_PERCENTILE = 99.9


@dataclass(frozen=True)
class Rescale:
    """value = slope * pixel + intercept"""

    slope: float = 1.0
    intercept: float = 0.0

    @classmethod
    def of(cls, image: Image) -> "Rescale":
        slope, intercept = (meta_numbers(image.meta, name) for name in ("RescaleSlope", "RescaleIntercept"))
        return cls(slope[0] if slope and slope[0] else 1.0, intercept[0] if intercept else 0.0)

    @classmethod
    def spanning(cls, low: float, high: float, bits: int) -> "Rescale":
        """Rounded to the digits that DICOM has room for, so that the stored text is the very scale that was used."""
        return cls(float(f"{(high - low) / (2**bits - 1):.9g}") or 1.0, float(f"{low:.9g}"))

    def levels(self, values: Array) -> Array:
        """Not yet clipped to a pixel type. NaN counts as zero."""
        return np.rint((np.where(np.isnan(values), 0, values).astype(float) - self.intercept) / self.slope)


def values_of(image: Image) -> Array:
    """The pixels in the image's units."""
    rescale = Rescale.of(image)
    if rescale == Rescale():
        return image.data
    return image.data.astype(np.result_type(image.data, np.float32)) * rescale.slope + rescale.intercept


def is_map(image: Image) -> bool:
    return "Map" in image.meta or image.meta.get("GADGETRON_DataRole", "Image") not in ("Image", ["Image"])


def _finite(arrays: Sequence[Array]) -> list[Array]:
    return [finite for array in arrays if (finite := array[np.isfinite(array)]).size] or [np.zeros(1)]


def white_level(planes: Sequence[Array]) -> float:
    """High enough for the brightest tissue, but not set by a few hot pixels."""
    finite = _finite(planes)
    bright = max(float(np.percentile(plane, _WHITE_PERCENTILE)) for plane in finite)
    return bright or float(max(map(np.max, finite))) or 1.0


def extent(images: Sequence[Image]) -> tuple[float, float]:
    """A range that holds zero and all the values of real images. For phase in radians it is the whole circle."""
    finite = _finite([values_of(image) for image in images])
    low, high = min(0.0, *(float(part.min()) for part in finite)), max(0.0, *(float(part.max()) for part in finite))
    in_radians = images[0].kind == "phase" and max(-low, high) < np.pi + 1e-3
    return (-np.pi, np.pi) if in_radians else (low, high)


def window(images: Sequence[Image]) -> tuple[float, float]:
    """The values to show as black and as white."""
    low, high = extent(images)
    if low < 0 or (images[0].kind == "phase" and high):
        return low, high
    return 0.0, white_level([values_of(image) for image in images])
