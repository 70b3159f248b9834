"""Filling k-space so that the SPIRiT kernel reproduces it."""

import itertools
import math

from pydantic import Field

from stream_recon import Array, KSpace, Reconstructor
from stream_recon.numerics import Wavelet
from stream_recon_pruno import Consistency, PlaneProblem, Pruno, fill_consistently, line_axis, usual_tolerance
from stream_recon_spirit.sparse import descend

_START_ITERATIONS = 200


class Spirit(Pruno):
    """Find the missing samples that minimise |(G - I) d|, for any pattern. Acquired samples are kept."""

    name = "spirit"
    usual_ridge = 0.6


class L1Spirit(Reconstructor):
    """SPIRiT with an l1,2 penalty on the wavelet details of the coil images. Acquired samples are kept."""

    name = "l1-spirit"
    accepts = Consistency

    weight: float = Field(0.2, gt=0, description="The penalty, relative to the noise deviation of a sample.")
    smoothing: float = Field(
        1.0, gt=0, description="The penalty is quadratic for details below this many noise deviations."
    )
    wavelet: str = Field("bior4.4", description="A PyWavelets name; bior4.4 is the 9-7 wavelet.")
    levels: int = Field(4, ge=1, le=8, description="Levels of the wavelet transform.")
    iterations: int = Field(30, ge=1, description="Steps from the linear solution.")

    def reconstruct(self, kspace: KSpace, calibration: Consistency) -> Array:
        return fill_consistently(kspace, calibration, lambda problem, _: self._solve(problem, usual_tolerance(kspace)))

    def _solve(self, problem: PlaneProblem, tolerance: float) -> Array:
        ridge = problem.ridge(Spirit.usual_ridge)
        if line_axis(problem.unknown) is None:
            estimate = problem.solve_iteratively(ridge, None, _START_ITERATIONS, tolerance)
        else:
            estimate = problem.solve_directly(ridge)
        deviation = math.sqrt(problem.noise_variance)
        wavelet = Wavelet(problem.unknown.shape, self.wavelet, self.levels)
        steps = descend(problem, wavelet, estimate, self.weight * deviation, self.smoothing * deviation)
        for count, improved in enumerate(itertools.islice(steps, self.iterations), 1):
            estimate = improved
            problem.progress(count, self.iterations)
        return estimate
