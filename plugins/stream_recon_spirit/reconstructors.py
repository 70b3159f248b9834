"""Filling k-space so that the SPIRiT kernel reproduces it."""

import itertools
import math
from typing import Annotated, Literal

from pydantic import Field

from stream_recon import Array, KSpace, Reconstructor, record
from stream_recon.numerics import Wavelet
from stream_recon_pruno import Consistency, PlaneProblem, Pruno, fill_consistently, line_axis, usual_tolerance
from stream_recon_spirit.sparse import descend

_START_ITERATIONS = 200
_USUAL_WEIGHT = 0.3
_LEAST_WEIGHT = 1e-4
_USUAL_SMOOTHING = 1.0


class Spirit(Pruno):
    """Find the missing samples that minimise |(G - I) d|, for any pattern. Acquired samples are kept."""

    name = "spirit"
    usual_ridge = 0.9


class L1Spirit(Reconstructor):
    """SPIRiT with an l1,2 penalty on the wavelet details of the coil images. Acquired samples are kept."""

    name = "l1-spirit"
    accepts = Consistency

    weight: Literal["auto"] | Annotated[float, Field(gt=0)] = Field(
        "auto",
        description="The penalty, relative to the noise deviation of a sample. "
        "auto: 0.3, falling towards 0 for data without noise.",
    )
    smoothing: Literal["auto"] | Annotated[float, Field(gt=0)] = Field(
        "auto", description="The penalty is quadratic for details below this many noise deviations. auto: 1."
    )
    wavelet: str = Field("bior4.4", description="A PyWavelets name; bior4.4 is the 9-7 wavelet.")
    levels: int = Field(4, ge=1, le=8, description="Levels of the wavelet transform.")
    iterations: int = Field(30, ge=1, description="Steps from the linear solution.")

    def reconstruct(self, kspace: KSpace, calibration: Consistency) -> Array:
        # Against the floor that stands in for the noise of clean data, a penalty would only add bias.
        usual_weight = max(_USUAL_WEIGHT * math.sqrt(calibration.real_noise), _LEAST_WEIGHT)
        weight = usual_weight if self.weight == "auto" else self.weight
        smoothing = _USUAL_SMOOTHING if self.smoothing == "auto" else self.smoothing
        record(weight=weight, smoothing=smoothing)
        tolerance = usual_tolerance(kspace)
        return fill_consistently(
            kspace, calibration, lambda problem, _: self._solve(problem, weight, smoothing, tolerance)
        )

    def _solve(self, problem: PlaneProblem, weight: float, smoothing: float, tolerance: float) -> Array:
        ridge = problem.ridge(Spirit.usual_ridge)
        if line_axis(problem.unknown) is None:
            estimate = problem.solve_iteratively(ridge, None, _START_ITERATIONS, tolerance)
        else:
            estimate = problem.solve_directly(ridge)
        deviation = math.sqrt(problem.noise_variance)
        wavelet = Wavelet(problem.unknown.shape, self.wavelet, self.levels)
        steps = descend(problem, wavelet, estimate, weight * deviation, smoothing * deviation)
        for count, improved in enumerate(itertools.islice(steps, self.iterations), 1):
            estimate = improved
            problem.progress(count, self.iterations)
        return estimate
