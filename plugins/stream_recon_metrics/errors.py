"""Pixel-by-pixel errors of a magnitude image."""

import math
from abc import abstractmethod

import numpy as np
from pydantic import Field

from stream_recon import Array, DataError, Metric

_THRESHOLD_HELP = "Count only the pixels where the reference exceeds this share of its 99th percentile; 0 counts all."
_GAIN_HELP = "First scale the image onto the reference by least squares."


class PixelMetric(Metric):
    """Compares magnitudes, over the object or the whole image."""

    threshold: float = Field(0.0, ge=0, lt=1, description=_THRESHOLD_HELP)
    fit_gain: bool = Field(False, description=_GAIN_HELP)

    def measure(self, image: Array, reference: Array) -> float:
        image, reference = np.abs(image).astype(np.float64), np.abs(reference).astype(np.float64)
        if not reference.any():
            raise DataError("the reference image is empty")
        inside = reference > (self.threshold * np.percentile(reference, 99) if self.threshold else -1)
        if self.fit_gain and image[inside].any():
            image *= (image[inside] @ reference[inside]) / (image[inside] @ image[inside])
        return float(self.compare(image, reference, inside))

    @abstractmethod
    def compare(self, image: Array, reference: Array, inside: Array) -> float: ...


def _rms(values: Array) -> float:
    return math.sqrt(np.mean(np.square(values)))


class Rmse(PixelMetric):
    """Root-mean-square error of the magnitude, in the image's units."""

    name = "rmse"

    def compare(self, image: Array, reference: Array, inside: Array) -> float:
        return _rms((image - reference)[inside])


class Psnr(PixelMetric):
    """Peak signal-to-noise ratio in dB: the reference's maximum over the root-mean-square error."""

    name = "psnr"

    def compare(self, image: Array, reference: Array, inside: Array) -> float:
        error = _rms((image - reference)[inside])
        return 20 * math.log10(reference.max() / error) if error else math.inf


class Nrmse(PixelMetric):
    """Root-mean-square error of the magnitude over the object, relative to the reference's."""

    name = "nrmse"

    threshold: float = Field(0.1, ge=0, lt=1, description=_THRESHOLD_HELP)
    fit_gain: bool = Field(True, description=_GAIN_HELP)

    def compare(self, image: Array, reference: Array, inside: Array) -> float:
        return _rms((image - reference)[inside]) / _rms(reference[inside])


class RelativeRms(PixelMetric):
    """Root mean square of each pixel's error divided by its reference value, as in the IIR GRAPPA paper."""

    name = "relative-rms"

    threshold: float = Field(0.1, gt=0, lt=1, description="The object is above this share of the 99th percentile.")

    def compare(self, image: Array, reference: Array, inside: Array) -> float:
        return _rms((image - reference)[inside] / reference[inside])
