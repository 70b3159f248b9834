"""Metrics of the sampling pattern."""

import numpy as np

from stream_recon import Array, DataError, Metric


class EffectiveAcceleration(Metric):
    """The lines that a full scan would take over those acquired, embedded reference lines included."""

    name = "effective-acceleration"
    needs_reference = False
    of_sampling = True

    def measure(self, image: Array, reference: object) -> float:
        if not image.any():
            raise DataError("no line was acquired")
        return image.size / np.count_nonzero(image)
