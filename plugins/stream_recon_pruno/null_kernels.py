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
            weights = 1.0 * (np.arange(len(values)) < self._null_count(values, window))
        else:
            weights = noise_variance / np.maximum(values, noise_variance)
        # Each sample lies in as many windows as a window has positions; this keeps M's eigenvalues within [0, 1].
        return (vectors * (weights / math.prod(window))) @ vectors.conj().T, float(weights.sum())

    def _null_count(self, values: Array, window: Window) -> int:
        if self.threshold:
            # A slab beside the object is all noise and has no weak eigenvalue; it needs none.
            return int(np.count_nonzero(values <= self.threshold * values[-1]))
        if self.bandwidth:
            count = len(values) - signal_dimensions(window, self.bandwidth)
            if count < 1:
                raise DataError(
                    f"a bandwidth of {self.bandwidth} leaves no null kernel in a {window[0]} x {window[1]} window; "
                    "widen the window or lower the bandwidth"
                )
            return count
        if not self.count or self.count >= len(values):
            raise DataError(f"a window has {len(values)} values, so `count` must be lower; about half is usual")
        return self.count
