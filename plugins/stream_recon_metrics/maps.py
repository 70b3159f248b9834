"""Metrics whose result is an image."""

import numpy as np
from pydantic import Field

from stream_recon import Array, Metric


class Difference(Metric):
    """The absolute difference of the magnitudes, as an image."""

    name = "difference"

    gain: float = Field(1.0, gt=0, description="Multiply the difference by this.")

    def measure(self, image: Array, reference: Array) -> Array:
        return self.gain * np.abs(np.abs(image) - np.abs(reference))
