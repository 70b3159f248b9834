"""The noise-weighted null space of the reference's windows."""

import math

import numpy as np
import scipy

from stream_recon import Array
from stream_recon_pruno import Window, WindowCalibrator


class SparsePrunoCalibrator(WindowCalibrator):
    """The null space of the reference's windows, each direction weighted by how little it holds beyond noise."""

    name = "sparse-pruno"

    def form(self, covariance: Array, window: Window, noise_variance: float) -> tuple[Array, float]:
        # The weights 2 / (1 + eigenvalue / noise) need only an inverse, which is far cheaper than the eigenvectors.
        weighted = 2 * scipy.linalg.inv(covariance / noise_variance + np.eye(len(covariance)), check_finite=False)
        return weighted / math.prod(window), float(weighted.trace().real)
