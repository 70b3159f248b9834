"""Calibrators that regularise a GRAPPA kernel by what it does to the frame."""

from abc import abstractmethod
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_recon import Array, DataError, KSpace, Lattice, Reference, Training, checkpoint, record
from stream_recon.numerics import map_blocks
from stream_recon_grappa import Fit, GrappaCalibrator, GrappaKernel, Tikhonov
from stream_recon_grappa.sizing import choose_size, full_size
from stream_recon_sparse.half_quadratic import joint_magnitudes, minimise, with_ridge
from stream_recon_sparse.images import KernelImages
from stream_recon_sparse.shifts import ShiftFit, Window
from stream_recon_sparse.validation import shift_ridge, shift_weight, sparsity_weight

_START_RIDGE = 1e-3


class _FrameCalibrator(GrappaCalibrator):
    """Starts from the kernel that `solve` fits to the reference, and refines it on the frame."""

    needs_kspace = True
    needs_lattice = True

    balance: Literal["auto"] | Annotated[float, Field(ge=0, le=1)] = Tikhonov.model_fields["balance"]  # type: ignore[assignment]

    @abstractmethod
    def refine(self, fit: Fit, start: Array, kspace: KSpace) -> Array:
        """Return weights shaped like `start`."""

    def calibrate(self, training: Training) -> GrappaKernel:
        if training.kspace is None:
            raise DataError(f"calibrator '{self.name}' needs the undersampled frame as well as its reference")
        lattice, fit = self.set_up(training)
        weights = self.solve(fit)
        if training.kspace.data.any():
            weights = self.refine(fit, weights, training.kspace)
        return self.make_kernel(lattice, fit, weights)

    def set_up(self, training: Training) -> tuple[Lattice, Fit]:
        if self.kernel == "auto" and training.lattice:
            size = _automatic_size(training.reference, training.lattice)
            return self.model_copy(update={"kernel": size}).set_up(training)
        return super().set_up(training)


def _automatic_size(reference: Reference, lattice: Lattice) -> tuple[int, ...]:
    """GRAPPA's choice; where the reference determines none, the smallest kernel."""
    try:
        return choose_size(reference, lattice)
    except DataError:
        shape = reference.data.shape[1:]
        return full_size((min(lattice.rz, 2), min(lattice.ry, 2), min(shape[-1], 3)), lattice, shape)


class Sparse(_FrameCalibrator):
    """A GRAPPA kernel whose coil images are jointly sparse in wavelets. It may have fewer fits than unknowns."""

    name = "sparse"

    weight: Literal["auto"] | Annotated[float, Field(ge=0)] = Field(
        "auto",
        description="The penalty on the l1,2 norm, relative to the zero-filled image's, against the squared relative "
        "misfit. auto: up to 0.7, by the misfit and the noise that held-out samples lead one to expect.",
    )
    smoothing: float = Field(
        0.01, ge=1e-6, le=10, description="Round off the norm below this share of the mean zero-filled coefficient."
    )
    wavelet: str = Field("bior4.4", description="A PyWavelets name; bior4.4 is the 9-7 wavelet.")
    levels: int = Field(4, ge=1, le=8, description="Levels of the wavelet transform.")
    iterations: int = Field(15, ge=1, description="Reweightings, each with a preconditioned conjugate-gradient step.")
    planes: int = Field(12, ge=8, description="Of a volume, how many planes along the readout the penalty sees.")

    def solve(self, fit: Fit) -> Array:
        return np.linalg.solve(with_ridge(fit.gram, _START_RIDGE), fit.cross)

    def refine(self, fit: Fit, start: Array, kspace: KSpace) -> Array:
        images = KernelImages(kspace, fit.stencil, self.wavelet, self.levels, self.planes)
        zero_filled = joint_magnitudes([images.acquired]).astype(np.float64)
        weight = sparsity_weight(fit) if self.weight == "auto" else self.weight
        record(weight=weight)
        strength = weight * fit.target_energy / float(zero_filled.sum())
        return minimise(fit, images, start, strength, self.smoothing * float(zero_filled.mean()), self.iterations)


class Operator(_FrameCalibrator):
    """A GRAPPA kernel that acts as a shift: applied until it reaches the lattice again, it gives the acquired data."""

    name = "operator"

    weight: Literal["auto"] | Annotated[float, Field(gt=0)] = Field(
        "auto",
        description="The penalty on the squared relative error of the repeated shifts, against the squared relative "
        "misfit. auto: the squared relative error that cross-validation expects of the fit.",
    )
    ridge: Literal["auto"] | Annotated[float, Field(ge=0)] = Field(
        "auto",
        description="The penalty on the kernel's energy, in units of the noise floor. "
        "auto: the one with the least error on held-out samples, but at least 3.",
    )
    iterations: int = Field(15, ge=1, description="L-BFGS iterations for each target line.")

    def solve(self, fit: Fit) -> Array:
        return np.linalg.solve(self._curvature(fit), fit.cross)

    def _curvature(self, fit: Fit) -> Array:
        ridge = shift_ridge(fit) if self.ridge == "auto" else self.ridge
        record(ridge=ridge)
        return with_ridge(fit.gram, max(ridge * fit.noise_floor / fit.eigenvalues.mean(), 1e-10))

    def refine(self, fit: Fit, start: Array, kspace: KSpace) -> Array:
        targets = len(fit.stencil.targets)
        weight = shift_weight(fit) if self.weight == "auto" else self.weight
        record(weight=weight)
        strength = weight * fit.target_energy / targets
        problem = ShiftFit(Window(kspace, fit.stencil, fit.balance), self._curvature(fit), strength)
        blocks = zip(fit.stencil.targets, np.split(start, targets, axis=1), strict=True)
        columns = []
        for weights in map_blocks(lambda block: problem.minimise(*block, self.iterations), blocks):
            columns.append(weights)
            checkpoint(len(columns), targets)
        return np.concatenate(columns, axis=1)
