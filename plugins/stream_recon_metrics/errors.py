"""Pixel-by-pixel errors of a magnitude image."""

import numpy as np
from pydantic import Field

from stream_recon import Array, DataError, Metric


class Nrmse(Metric):
    """Root-mean-square error of the magnitude over the object, relative to the reference's."""

    name = "nrmse"

    threshold: float = Field(
        0.1, ge=0, lt=1, description="The object is where the reference exceeds this share of its 99th percentile."
    )
    fit_gain: bool = Field(True, description="First scale the image onto the reference by least squares.")

    def measure(self, image: Array, reference: Array) -> float:
        image, reference = np.abs(image).astype(np.float64), np.abs(reference).astype(np.float64)
        inside = reference > self.threshold * np.percentile(reference, 99)
        if not inside.any():
            raise DataError("the reference image is empty")
        image, reference = image[inside], reference[inside]
        if self.fit_gain and image.any():
            image *= (image @ reference) / (image @ image)
        return float(np.linalg.norm(image - reference) / np.linalg.norm(reference))
