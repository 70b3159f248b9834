"""The noise-weighted null space of the reference's windows, in virtual coils with white noise."""

import math
from dataclasses import dataclass, replace
from typing import Annotated, Literal

import numpy as np
import scipy
from pydantic import Field

from stream_recon import Array, Calibration, Calibrator, Noise, Reference, Training
from stream_recon.numerics import noise_deviation
from stream_recon_pruno import Consistency, Window, WindowCalibrator
from stream_recon_sparse_pruno.virtual_coils import mix, virtual_coils

_Side = Annotated[int, Field(ge=1, le=15)]

_USUAL_SIDE = 5
# More coils than this tell as much in a smaller window.
_MANY_COILS = 12
_NOISE_SAMPLES = 1500
_LEAST_NOISE_COLUMNS = 8


@dataclass(frozen=True, eq=False)
class WhiteConsistency(Calibration):
    """A `consistency` of the virtual coils that `to_virtual` (virtual, coil) makes and `to_coils` undoes."""

    consistency: Consistency
    to_virtual: Array
    to_coils: Array


class _NullSpace(WindowCalibrator):
    def form(self, covariance: Array, window: Window, noise_variance: float) -> tuple[Array, float]:
        # The weights 2 / (1 + eigenvalue / noise) need only an inverse, which is far cheaper than the eigenvectors.
        weighted = 2 * scipy.linalg.inv(covariance / noise_variance + np.eye(len(covariance)), check_finite=False)
        return weighted / math.prod(window), float(weighted.trace().real)


def virtual_noise(noise: Noise | None, to_virtual: Array) -> Noise | None:
    return noise and replace(noise, covariance=to_virtual @ noise.covariance @ to_virtual.conj().T)


def _with_white_noise(reference: Reference) -> Reference:
    """Part of the readout shows its level well enough, in a fraction of the time."""
    columns = max(_NOISE_SAMPLES // math.prod(reference.data.shape[1:3]), _LEAST_NOISE_COLUMNS)
    first = max(reference.centre[-1] - columns // 2, 0)
    deviation = noise_deviation(replace(reference, data=reference.data[..., first : first + columns]))
    return replace(reference, noise=Noise(2 * deviation**2 * np.eye(len(reference.data))))


def _window_for(reference: Reference, steps: Window) -> Window:
    """Sensitivities are narrow in k-space, so a small window does; it should take as many positions as it is long."""
    coils, nz, ny, nx = reference.data.shape
    usual = _USUAL_SIDE - (coils > _MANY_COILS)
    a, b = (
        max(min(usual, (size + 1) // 2), step // 2 + 1)
        for size, step in zip((ny, nx) if nz == 1 else (nz, ny), steps, strict=True)
    )
    return a, b


class SparsePrunoCalibrator(Calibrator):
    """The null space of the reference's windows, each direction weighted by how little it holds beyond noise.

    Without a noise scan, the coils' noise covariance is estimated from the reference.
    """

    name = "sparse-pruno"
    produces = WhiteConsistency
    needs_two_cells = False

    window: Literal["auto"] | tuple[_Side, _Side] = Field(
        "auto",
        description="Neighbouring samples that a kernel spans: [ky, kx], or [kz, ky] in a 3D scan. "
        "auto: 5 x 5, smaller for many coils or a small reference.",
    )

    def calibrate(self, training: Training) -> WhiteConsistency:
        reference, lattice = training.reference, training.lattice
        to_virtual, to_coils = virtual_coils(reference)
        virtual = replace(
            reference, data=mix(to_virtual, reference.data), noise=virtual_noise(reference.noise, to_virtual)
        )
        virtual = virtual if virtual.noise else _with_white_noise(virtual)
        ry, rz = (lattice.ry, lattice.rz) if lattice else (1, 1)
        steps = (ry, 1) if reference.data.shape[1] == 1 else (rz, ry)
        window = _window_for(virtual, steps) if self.window == "auto" else self.window
        consistency = _NullSpace(window=window).calibrate(Training(virtual, lattice))
        report = {**consistency.report, "virtual_coils": len(to_virtual)}
        return WhiteConsistency(consistency, to_virtual, to_coils, report=report)
