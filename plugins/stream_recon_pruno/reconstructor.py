"""Filling k-space so that the null kernels null it."""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from stream_recon import Array, DataError, KSpace, Reconstructor, Training, record
from stream_recon_grappa import Grappa, Tikhonov
from stream_recon_pruno.calibration import Consistency
from stream_recon_pruno.problem import PlaneProblem, fill_consistently, line_axis, usual_tolerance

# A larger array has more weak modes for an imperfect calibration to excite, so its ridge grows.
_USUAL_COILS = 16


class Pruno(Reconstructor):
    """Find the missing samples that the null kernels null best, for any pattern. Acquired samples are kept."""

    name = "pruno"
    accepts = Consistency
    usual_ridge: ClassVar[float] = 0.45

    ridge: Literal["auto"] | Annotated[float, Field(ge=0)] = Field(
        "auto",
        description="The penalty on a missing sample's energy, relative to the noise's share of the energy nearby. "
        "auto: 0.45 for pruno and 0.9 for spirit, more above 16 coils; 0 for the published PRUNO.",
    )
    solver: Literal["auto", "direct", "cg"] = Field(
        "auto",
        description="direct needs a scan undersampled along one axis only; cg takes any pattern. "
        "auto: direct where it applies and there is a ridge.",
    )
    start: Literal["zeros", "grappa"] = Field("zeros", description="The first guess of cg.")
    iterations: int = Field(200, ge=1, description="The most steps of cg.")
    tolerance: Literal["auto"] | Annotated[float, Field(ge=0, lt=1)] = Field(
        "auto",
        description="The relative residual at which cg stops. auto: 0.001, or 0.0001 without an embedded reference.",
    )

    def reconstruct(self, kspace: KSpace, calibration: Consistency) -> Array:
        strength = self._automatic_ridge(calibration) if self.ridge == "auto" else self.ridge
        direct = self._is_direct(kspace, strength)
        tolerance = usual_tolerance(kspace) if self.tolerance == "auto" else self.tolerance
        record(ridge=strength, solver="direct" if direct else "cg", **({} if direct else {"tolerance": tolerance}))

        def solve(problem: PlaneProblem, start: Array | None) -> Array:
            if direct:
                return problem.solve_directly(problem.ridge(strength))
            return problem.solve_iteratively(problem.ridge(strength), start, self.iterations, tolerance)

        guess = _grappa(kspace) if self.start == "grappa" and not direct else None
        return fill_consistently(kspace, calibration, solve, guess)

    def _automatic_ridge(self, calibration: Consistency) -> float:
        coils = max(kernel.live_coils for kernel in calibration.kernels)
        return 0.0 if calibration.published else self.usual_ridge * math.sqrt(max(coils / _USUAL_COILS, 1))

    def _is_direct(self, kspace: KSpace, strength: float) -> bool:
        possible = line_axis(kspace.mask) is not None
        if self.solver == "direct" and not possible:
            raise DataError(
                f"the direct solver takes gaps along one axis only, but the scan is {kspace.sampling}; use cg"
            )
        # Without a ridge, only stopping early keeps the noise down.
        return self.solver == "direct" or (
            self.solver == "auto" and possible and strength > 0 and self.start == "zeros"
        )


def _grappa(kspace: KSpace) -> Array:
    if kspace.reference is None:
        raise DataError("a GRAPPA start needs the frame's reference; start from zeros")
    try:
        kernel = Tikhonov().calibrate(Training(kspace.reference, kspace.sampling.lattice))
        return Grappa().reconstruct(kspace, kernel)
    except DataError as error:
        raise DataError(f"{error}; or start from zeros instead of GRAPPA") from error
