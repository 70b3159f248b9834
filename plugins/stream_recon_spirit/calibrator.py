"""SPIRiT's calibration (Lustig and Pauly, MRM 64:457, 2010)."""

import numpy as np
from pydantic import Field

from stream_recon import Array
from stream_recon_pruno import Window, WindowCalibrator


class SpiritCalibrator(WindowCalibrator):
    """A kernel G that predicts each sample from all the others of its window, in all coils, acquired or not."""

    name = "spirit"

    weight: float = Field(1.0, gt=0, description="The Tikhonov penalty on the kernel, relative to the noise variance.")

    def form(self, covariance: Array, window: Window, noise_variance: float) -> tuple[Array, float]:
        height, width = window
        coils = len(covariance) // (height * width)
        centre = (height // 2 * width + width // 2) * coils + np.arange(coils)
        identity = np.eye(len(covariance))
        # Column j of the inverse, over its entry j, is what regressing value j on all the others leaves: I - G.
        columns = np.linalg.solve(covariance + self.weight * noise_variance * identity, identity[:, centre])
        residuals = columns / columns[centre, np.arange(coils)]
        return residuals @ residuals.conj().T, coils
