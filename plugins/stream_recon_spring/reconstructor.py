"""SpRING: sparse reconstruction in the null space of the sampling, with fidelity to GRAPPA (Weller et al.)."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_recon import Array, DataError, KSpace, Reconstructor, checkpoint, record
from stream_recon.numerics import Plane, Wavelet, fft, fill_by_planes, ifft, live_coils
from stream_recon_combiners import reference_weights
from stream_recon_grappa import Grappa, GrappaKernel
from stream_recon_spring.levels import Levels
from stream_recon_spring.penalties import JointL1, Penalty, continuation
from stream_recon_spring.round_trip import round_trip_error
from stream_recon_spring.solver import Solver
from stream_recon_spring.transforms import FiniteDifferences, Transform

# What a weight of 1 means. The error is flat within a factor of three of these, on brains and phantoms alike.
_L1_STRENGTH = 6
_CAUCHY_STRENGTH = 10
_L1_SMOOTHING = 0.1
# The weight of a kernel whose round trip misses by no more than `Levels.error`, and its range.
_WEIGHT_AT_PAR = 0.6
_WEIGHT_RANGE = 0.3, 3.0
# An irregular pattern has no one kernel to try, and some of its gaps are wide.
_IRREGULAR_WEIGHT = 1.5
_SPARSENESS_POWER = 1.7
_USUAL_SHARPNESS = 2.0


class Spring(Reconstructor):
    """Denoise a GRAPPA result by the joint sparsity of its coil images. Only the missing lines change."""

    name = "spring"
    accepts = GrappaKernel

    penalty: Literal["cauchy", "l12"] = Field(
        "cauchy", description="The Cauchy function, tightened step by step, or the convex l1,2 norm."
    )
    transform: Literal["differences", "wavelet"] = Field(
        "differences", description="Finite differences, or the four-level 9-7 wavelet transform."
    )
    weight: Literal["auto"] | Annotated[float, Field(ge=0, le=1e6)] = Field(
        "auto",
        description="Of sparsity, relative to GRAPPA's error and the acceleration; 0 is GRAPPA. auto: the more, the "
        "worse the kernel predicts the acquired lines from the filled ones, and the less texture the object has.",
    )
    sharpness: Literal["auto"] | Annotated[float, Field(gt=0, le=1e6)] = Field(
        "auto",
        description="The Cauchy function's last alpha, times the square of GRAPPA's error. "
        "auto: 2, and up to 8 for an object without texture.",
    )
    tolerance: float = Field(
        0.01, ge=0, lt=1, description="Tighten the penalty, or stop, once the objective falls by less than this share."
    )
    reweightings: int = Field(3, ge=1, le=1000, description="At most so many for each alpha, or for the l1,2 norm.")
    iterations: int = Field(4, ge=1, le=1000, description="Conjugate-gradient steps after each reweighting.")

    def reconstruct(self, kspace: KSpace, calibration: GrappaKernel) -> Array:
        filled = replace(kspace, data=Grappa().reconstruct(kspace, calibration))
        levels = Levels.of(filled)
        record(white_level=levels.white, grappa_error=levels.error, sparseness=levels.sparseness)
        weight = _automatic_weight(filled, calibration, levels) if self.weight == "auto" else self.weight
        record(weight=weight)
        penalties = self.penalties(kspace, levels, weight)
        alone = 1 in (kspace.data.shape[1], kspace.data.shape[-1])

        def solve(plane: Plane, importance: Array) -> Array:
            images = ifft(plane.data, (1, 2)) / np.float32(levels.white)
            transform: Transform = Wavelet(images.shape[1:]) if self.transform == "wavelet" else FiniteDifferences()
            solver = Solver(images, importance, plane.missing, transform)
            self._minimise(solver, penalties, show_progress=alone)
            return plane.data + fft(solver.change, (1, 2)) * np.float32(levels.white)

        return fill_by_planes(filled, solve, _importance(kspace))

    def penalties(self, kspace: KSpace, levels: Levels, weight: float) -> Sequence[Penalty]:
        """Those to minimise in turn, for images in units of `levels.white`."""
        # The coils share an importance of 1, and GRAPPA deserves the less trust the more lines it had to make up.
        made_up = float(kspace.sampling.missing.sum() / kspace.sampling.region.sum())
        trade = weight * made_up**2 / max(live_coils(kspace.data), 1)
        if self.penalty == "l12":
            record(strength=(strength := _L1_STRENGTH * trade * levels.error))
            return [JointL1(strength, _L1_SMOOTHING * levels.error)]
        sharpness = _USUAL_SHARPNESS * levels.sparseness if self.sharpness == "auto" else self.sharpness
        record(sharpness=sharpness)
        alpha = sharpness / levels.error**2
        record(strength=(strength := _CAUCHY_STRENGTH * trade * levels.error**2 * math.log1p(alpha)), alpha=alpha)
        return continuation(strength, alpha)

    def _minimise(self, solver: Solver, penalties: Sequence[Penalty], show_progress: bool) -> None:
        for stage, penalty in enumerate(penalties):
            for done in range(self.reweightings):
                before = solver.objective(penalty)
                solver.reweight(penalty, self.iterations)
                if show_progress:
                    checkpoint(stage * self.reweightings + done + 1, len(penalties) * self.reweightings)
                if solver.objective(penalty) >= (1 - self.tolerance) * before:
                    break


def _automatic_weight(filled: KSpace, kernel: GrappaKernel, levels: Levels) -> float:
    """Fidelity to GRAPPA should count inversely with the variance of its error, of which `levels` sees only a part."""
    for_sparseness = levels.sparseness**_SPARSENESS_POWER
    if (miss := round_trip_error(filled, kernel)) is None:
        return for_sparseness * _IRREGULAR_WEIGHT
    return for_sparseness * float(np.clip(_WEIGHT_AT_PAR * (miss / (levels.white * levels.error)) ** 2, *_WEIGHT_RANGE))


def _importance(kspace: KSpace) -> Array:
    """The squared combination weights (plane, coil, a, b): how much each coil's pixel counts in the final image."""
    if kspace.reference is None:
        raise DataError(f"SpRING takes its coil weights from reference lines, and {kspace.counters} has none")
    importance = np.square(np.abs(reference_weights(kspace.reference, kspace.data.shape[1:])))
    return np.moveaxis(importance, 1 if kspace.data.shape[1] == 1 else -1, 0)
