"""Calibrating a quadratic form on the windows of k-space: what PRUNO and SPIRiT have in common."""

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import scipy
from pydantic import Field

from stream_recon import Array, Calibration, Calibrator, DataError, KSpace, Training, checkpoint, record, warn
from stream_recon.numerics import (
    CompositeKernel,
    enclosed_lines,
    energy_by_nearest,
    map_planes,
    noise_deviation,
    reference_slabs,
    slab_at,
    window_covariance,
)
from stream_recon_pruno.sizing import Window, check_window, choose_window

_Side = Annotated[int, Field(ge=1, le=15)]

# Relative to the reference's mean energy: what stands in for the noise of noise-free data.
_NOISE_FLOOR = 1e-7
# In noise variances: the brightest sample of pure noise stays below this.
_FAINTEST_PEAK = 10
# Of the frame's norm: lines out of the kernel's reach that hold less than this are not worth a warning.
_NOTABLE_LOSS = 0.05


@dataclass(frozen=True, eq=False)
class Consistency(Calibration):
    """An operator M for which d^H M d is small if k-space d agrees with the coils' sensitivities.

    A 2D scan has one kernel over (ky, kx); a `volume` has one over (kz, ky) for each slab along the readout.
    `noise_variance` is that of one complex sample of the reference. `published` asks for the solver of the paper.
    `real_noise` is the share of that variance that was measured: less than 1 where a floor stands in for it.
    """

    kernels: tuple[CompositeKernel, ...]
    volume: bool
    noise_variance: float
    published: bool = False
    real_noise: float = 1.0

    def kernel_at(self, x: int, length: int) -> CompositeKernel:
        """For the plane at pixel `x` of a readout of `length` pixels."""
        return self.kernels[slab_at(x, length, len(self.kernels))]

    def check(self, kspace: KSpace) -> None:
        """Raise DataError unless this calibration can fill that frame, and warn of gaps that it cannot bridge."""
        coils, sampling = self.kernels[0].taps.shape[-1], kspace.sampling
        if coils != len(kspace.data):
            raise DataError(f"the calibration is for {coils} coils but the data have {len(kspace.data)}")
        if self.volume != (kspace.data.shape[1] > 1):
            raise DataError("a 3D scan needs a reference of several partitions, and a 2D scan a reference of one")
        acceleration = sampling.region.sum() / sampling.mask.sum()
        if acceleration > (alive := max(kernel.live_coils for kernel in self.kernels)):
            raise DataError(f"{alive} coils cannot undo an acceleration of {acceleration:.3g}; acquire more lines")
        self._warn_of_wide_gaps(kspace)

    def _warn_of_wide_gaps(self, kspace: KSpace) -> None:
        """A line that shares no window with an acquired one is extrapolated from estimates, and fades."""
        sampling, spans = kspace.sampling, self.kernels[0].taps.shape[:2]
        reached = scipy.ndimage.maximum_filter(sampling.mask, spans if self.volume else (1, spans[0]), mode="constant")
        lost = sampling.missing & enclosed_lines(sampling.mask) & ~reached
        if not lost.any():
            return
        energy = energy_by_nearest(kspace.data, sampling)
        if energy[lost].sum() > _NOTABLE_LOSS**2 * energy.sum():
            warn(
                f"{lost.sum()} lines lie in gaps too wide for the kernel's window, so aliasing or blur may remain; "
                "narrower gaps, or more reference lines and a larger `window`, would help"
            )


class WindowCalibrator(Calibrator):
    """Turns the covariance of the reference's windows into a `Consistency`. A subclass supplies the `form`."""

    produces = Consistency

    window: Literal["auto"] | tuple[_Side, _Side] = Field(
        "auto",
        description="Neighbouring samples that a kernel spans, acquired or not: [ky, kx], or [kz, ky] in a 3D scan. "
        "auto: 5 x 5, longer across wide gaps and smaller for a small reference.",
    )

    @abstractmethod
    def form(self, covariance: Array, window: Window, noise_variance: float) -> tuple[Array, float]:
        """The Hermitian form that a window (a, b, coil) should make small, and the number of kernels in it."""

    @property
    def published(self) -> bool:
        return False

    def calibrate(self, training: Training) -> Consistency:
        reference, coils = training.reference, len(training.acs)
        alive = np.flatnonzero(training.acs.any(axis=(1, 2, 3)))
        if training.lattice and training.lattice.acceleration > len(alive):
            raise DataError(f"{len(alive)} coils cannot undo an acceleration of {training.lattice.acceleration}")
        window = choose_window(training) if self.window == "auto" else self.window
        check_window(training, window)
        energy = np.square(np.abs(training.acs[alive]), dtype=np.float64).mean(axis=0)
        measured = 2 * noise_deviation(reference) ** 2
        variance = max(measured, _NOISE_FLOOR * float(energy.mean()))
        if energy.max() < _FAINTEST_PEAK * variance:
            warn("the reference holds little but noise, so the image is likely to be aliased")
        entries = (coils * np.arange(math.prod(window))[:, np.newaxis] + alive).ravel()

        def calibrate_slab(slab: Array) -> tuple[CompositeKernel, float]:
            form = np.zeros((coils * math.prod(window),) * 2, np.complex128)
            form[np.ix_(entries, entries)], count = self.form(
                window_covariance(slab[..., alive], window), window, variance
            )
            return CompositeKernel.of(form, window), count

        slabs, results = reference_slabs(reference), []
        for result in map_planes(calibrate_slab, slabs) if len(slabs) > 1 else map(calibrate_slab, slabs):
            results.append(result)
            checkpoint(len(results), len(slabs))
        kernels, counts = zip(*results, strict=True)
        record(window=list(window))
        report = {"kernels": round(float(np.median(counts))), "unknowns": len(entries)}
        volume = training.acs.shape[1] > 1
        return Consistency(kernels, volume, variance, self.published, measured / variance, report=report)
