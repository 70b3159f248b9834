"""The sparse PRUNO reconstructor."""

import itertools
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_recon import Array, KSpace, Reconstructor, record
from stream_recon.numerics import fft, ifft
from stream_recon_pruno import Consistency, PlaneProblem, fill_consistently
from stream_recon_sparse_pruno.modes import weakest_modes
from stream_recon_sparse_pruno.solver import estimates


class SparsePruno(Reconstructor):
    """The null-space operator joined with wavelet sparsity, for any Cartesian pattern. Keeps the acquired samples."""

    name = "sparse-pruno"
    accepts = Consistency

    threshold: Literal["auto"] | Annotated[float, Field(gt=0)] = Field("auto", description="In noise deviations.")
    iterations: int = Field(25, ge=1, description="The most steps.")

    def reconstruct(self, kspace: KSpace, calibration: Consistency) -> Array:
        threshold = 3.0 if self.threshold == "auto" else self.threshold
        record(threshold=threshold)

        def solve(problem: PlaneProblem, start: Array | None) -> Array:
            deviation = np.float32(np.sqrt(problem.noise_variance / 2))
            data = np.ascontiguousarray(np.moveaxis(problem.data, -1, 0)) / deviation
            window = np.outer(*(np.exp(-0.5 * ((np.arange(n) - n // 2) / 4) ** 2) for n in data.shape[1:]))
            modes = weakest_modes(problem.kernel, ifft(data * window.astype(np.float32), (1, 2)), 2)
            *_, images = itertools.islice(estimates(modes, data, ~problem.unknown, threshold), self.iterations)
            return np.moveaxis(fft(modes.expand(images), (1, 2)), 0, -1) * deviation

        return fill_consistently(kspace, calibration, solve)
