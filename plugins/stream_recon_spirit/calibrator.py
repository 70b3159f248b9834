"""SPIRiT's calibration (Lustig and Pauly, MRM 64:457, 2010)."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_recon import Array, Training, record
from stream_recon_pruno import Consistency, Window, WindowCalibrator

# Above 1 because an estimate of the noise leans towards the quieter coils.
_USUAL_WEIGHT = 2.0


class SpiritCalibrator(WindowCalibrator):
    """A kernel G that predicts each sample from all the others of its window, in all coils, acquired or not."""

    name = "spirit"

    weight: Literal["auto"] | Annotated[float, Field(gt=0)] = Field(
        "auto", description="The Tikhonov penalty on the kernel, relative to the noise variance. auto: 2."
    )

    @property
    def _weight(self) -> float:
        return _USUAL_WEIGHT if self.weight == "auto" else self.weight

    def calibrate(self, training: Training) -> Consistency:
        record(weight=self._weight)
        return super().calibrate(training)

    def form(self, covariance: Array, window: Window, noise_variance: float) -> tuple[Array, float]:
        height, width = window
        coils = len(covariance) // (height * width)
        centre = (height // 2 * width + width // 2) * coils + np.arange(coils)
        identity = np.eye(len(covariance))
        # Column j of the inverse, over its entry j, is what regressing value j on all the others leaves: I - G.
        columns = np.linalg.solve(covariance + self._weight * noise_variance * identity, identity[:, centre])
        residuals = columns / columns[centre, np.arange(coils)]
        return residuals @ residuals.conj().T, coils
