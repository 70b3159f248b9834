"""The sparse PRUNO reconstructor."""

import functools
import math
import time
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_recon import Array, DataError, KSpace, Reconstructor, record, warn
from stream_recon.numerics import (
    CompositeKernel,
    Plane,
    fill_by_planes,
    ifft,
    map_blocks,
    noise_deviation,
    planes_of,
)
from stream_recon_sparse_pruno.calibrator import WhiteConsistency, virtual_noise
from stream_recon_sparse_pruno.problem import SparseProblem
from stream_recon_sparse_pruno.validation import choose_threshold
from stream_recon_sparse_pruno.virtual_coils import mix

# Of the frame's brightest sample. Less noise than this is lost in single precision.
_LEAST_DEVIATION = 1e-7
# A last step this many times the size at which the solver would stop leaves visible aliasing.
_UNSETTLED = 4.0


def _in_noise_units(kspace: KSpace, calibration: WhiteConsistency) -> tuple[KSpace, np.float32]:
    """The frame in virtual coils, divided by their noise's deviation; and that."""
    to_virtual = calibration.to_virtual
    if to_virtual.shape[1] != len(kspace.data):
        raise DataError(f"the calibration is for {to_virtual.shape[1]} coils but the data have {len(kspace.data)}")
    data = np.zeros((len(to_virtual), *kspace.data.shape[1:]), np.result_type(to_virtual, kspace.data))

    def mix_partition(z: int) -> float:
        data[:, z, kspace.mask[z]] = lines = mix(to_virtual, kspace.data[:, z, kspace.mask[z]])
        return float(np.abs(lines).max(initial=0))

    peak = max(map_blocks(mix_partition, range(data.shape[1])))
    virtual = replace(kspace, data=data, noise=virtual_noise(kspace.noise, to_virtual), reference=None)
    deviation = math.sqrt(calibration.consistency.noise_variance / 2)
    if kspace.reference is None or kspace.reference.origin != "embedded":
        # A reference from another measurement may be noisier than the frame, or scaled.
        deviation = noise_deviation(virtual) if kspace.noise else min(noise_deviation(virtual), deviation)
    unit = np.float32(max(deviation, _LEAST_DEVIATION * peak))
    for coil in data:
        coil[kspace.mask] *= 1 / unit
    return virtual, unit


def _brightest_plane(frame: KSpace) -> Plane:
    if frame.data.shape[1] == 1:
        return planes_of(frame)[0]
    lines = list(map_blocks(lambda coil: ifft(coil[frame.mask], (-1,)), frame.data))
    x = int(np.argmax(sum(np.square(np.abs(coil)).sum(axis=0) for coil in lines)))
    data = np.zeros(frame.data.shape[:3], frame.data.dtype)
    data[:, frame.mask] = [coil[:, x] for coil in lines]
    return Plane(data, frame.mask, frame.sampling.missing, x)


def _with_missing_lines(kspace: KSpace, virtual: Array, to_coils: Array) -> Array:
    filled, missing, readout = np.empty_like(kspace.data), kspace.sampling.missing, kspace.sampling.readout

    def fill_partition(z: int) -> None:
        filled[:, z] = kspace.data[:, z]
        filled[:, z, missing[z], readout] = mix(to_coils, virtual[:, z, missing[z], readout])

    list(map_blocks(fill_partition, range(filled.shape[1])))
    return filled


class SparsePruno(Reconstructor):
    """The null-space operator joined with wavelet sparsity, for any Cartesian pattern. Keeps the acquired samples."""

    name = "sparse-pruno"
    accepts = WhiteConsistency

    threshold: Literal["auto"] | Annotated[float, Field(ge=0.01, le=1e6)] = Field(
        "auto",
        description="Wavelet details fainter than this many noise deviations are shrunk. "
        "auto: the value that best predicts acquired samples which are held out.",
    )
    iterations: int = Field(60, ge=1, description="The most steps. It stops sooner once the image has settled.")
    seconds: float | None = Field(
        None,
        gt=0,
        description="Take no further step once a frame has had this long. The image then depends on the load.",
    )

    def reconstruct(self, kspace: KSpace, calibration: WhiteConsistency) -> Array:
        began, consistency = time.time(), calibration.consistency
        if not kspace.data.any():
            return kspace.data.copy()
        frame, unit = _in_noise_units(kspace, calibration)
        consistency.check(frame)
        count = frame.data.shape[-1] if consistency.volume else 1
        kernels = [consistency.kernel_at(x, count) for x in range(count)]
        deadlines = [began + (self.seconds or math.inf) * (x + 1) / count for x in range(count)]
        problems: list[SparseProblem | None] = [None] * count
        threshold = self.threshold
        if threshold == "auto":
            brightest = _brightest_plane(frame)
            problem = SparseProblem(brightest, kernels[brightest.x])
            threshold = choose_threshold(problem, not consistency.volume)
            problems[brightest.x] = problem
        record(threshold=threshold)
        filled = fill_by_planes(frame, functools.partial(self._solve, threshold), kernels, deadlines, problems)
        del frame
        return _with_missing_lines(kspace, filled, calibration.to_coils * unit)

    def _solve(
        self, threshold: float, plane: Plane, kernel: CompositeKernel, deadline: float, known: SparseProblem | None
    ) -> Array:
        """The `deadline` is by the calendar's clock, the only one that a cluster's machines share."""
        problem = known or SparseProblem(plane, kernel)
        estimate, last_step = problem.solve(threshold, self.iterations, time.monotonic() + deadline - time.time())
        if late := time.time() > deadline:
            record(stopped="out of time")
        if last_step > _UNSETTLED:
            budget = "seconds" if late else "iterations"
            warn(f"the image had not settled when its budget ran out, so aliasing may remain; allow more `{budget}`")
        return estimate if late else problem.polished(estimate)
