"""PRUNO's calibration: the null space of the reference's windows (Zhang, Liu and Moseley, MRM 66:1241, 2011)."""

import math

import numpy as np
from pydantic import Field, model_validator

from stream_recon import Array, DataError
from stream_recon_pruno.calibration import WindowCalibrator
from stream_recon_pruno.sizing import Window, signal_dimensions


class PrunoCalibrator(WindowCalibrator):
    """Kernels that null every window of k-space: the weak eigenvectors of the reference's windows.

    By default all eigenvectors count, each weighted by the noise variance over its eigenvalue. Setting `threshold`,
    `count` or `bandwidth` gives the published method: the weakest ones with equal weights, and no ridge.
    """

    name = "pruno"

    threshold: float | None = Field(
        None, gt=0, lt=1, description="Take the eigenvalues below this share of the largest; the paper has 0.001."
    )
    count: int | None = Field(None, ge=1, description="Take this many of the weakest eigenvectors.")
    bandwidth: int | None = Field(
        None, ge=1, description="Take as many as sensitivities this wide in k-space must leave; the paper has 6 to 8."
    )

    @model_validator(mode="after")
    def _one_rule(self) -> "PrunoCalibrator":
        if sum(rule is not None for rule in (self.threshold, self.count, self.bandwidth)) > 1:
            raise ValueError("set only one of threshold, count and bandwidth")
        return self

    @property
    def published(self) -> bool:
        return bool(self.threshold or self.count or self.bandwidth)

    def form(self, covariance: Array, window: Window, noise_variance: float) -> tuple[Array, float]:
        values, vectors = np.linalg.eigh(covariance)
        if self.published:
            weights = 1.0 * (np.arange(len(values)) < self._null_count(values, window, noise_variance))
        else:
            weights = noise_variance / np.maximum(values, noise_variance)
        # Each sample lies in as many windows as a window has positions; this keeps M's eigenvalues within [0, 1].
        return (vectors * (weights / math.prod(window))) @ vectors.conj().T, float(weights.sum())

    def _null_count(self, values: Array, window: Window, noise_variance: float) -> int:
        # It takes this many to leave each pixel only one free mode, its sensitivity.
        least = len(values) // math.prod(window) - 1
        if self.threshold:
            count = int(np.count_nonzero(values <= self.threshold * values[-1]))
            # In a dim slab or a very noisy scan, even the noise lies above the threshold.
            return count if count >= least else max(int(np.count_nonzero(values <= noise_variance)), least)
        name = f"a {window[0]} x {window[1]} window"
        if self.bandwidth:
            if (count := len(values) - signal_dimensions(window, self.bandwidth)) < least:
                raise DataError(
                    f"a bandwidth of {self.bandwidth} leaves too few null kernels in {name}; "
                    "widen the window or lower the bandwidth"
                )
            return count
        if not self.count or not least <= self.count < len(values):
            raise DataError(f"for {name}, count must be from {least} to {len(values) - 1}; about half of that is usual")
        return self.count
