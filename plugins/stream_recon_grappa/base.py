"""What all GRAPPA calibrators share: setting up the fit, and judging its result."""

import contextvars
from abc import abstractmethod
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field

from stream_recon import Array, Calibrator, DataError, Lattice, PluginError, Reference, Training, record, warn
from stream_recon.numerics import live_coils
from stream_recon_grappa.fit import Fit, ridge_weights
from stream_recon_grappa.kernel import GrappaKernel, Stencil
from stream_recon_grappa.layout import lone_line_stencil
from stream_recon_grappa.local_kernels import LocalKernels
from stream_recon_grappa.sizing import (
    DOUBTFUL_RESIDUAL,
    SIGNAL_OVER_NOISE,
    KernelSize,
    check_coils,
    check_size,
    choose_size,
    full_size,
    warn_of_wide_gaps,
)

_KernelSize = Annotated[tuple[Annotated[int, Field(ge=1, le=31)], ...], Field(min_length=2, max_length=3)]
Balance = Literal["auto"] | Annotated[float, Field(ge=0, le=1)]

# A time-interleaved reference holds the very lines that will be missing, so its plain misfit is the error.
_AUTO_BALANCES = {"embedded": 0.5, "time-interleaved": 0.0}
_MAX_UNKNOWNS = 8192
_POOR_RESIDUAL = 0.8


def _predictable(fit: Fit) -> bool:
    """Across wide gaps the best penalty is so heavy that the kernel says little of what the coils can do."""
    return fit.residual(ridge_weights(fit, fit.noise_floor)) <= _POOR_RESIDUAL


class GrappaCalibrator(Calibrator):
    """Sets up the fit and reports on it. A subclass needs only a `name` and `solve`.

    Under irregular sampling `solve` is called for each local pattern, unless the subclass sets `needs_lattice`.
    """

    produces = GrappaKernel
    regularised: ClassVar[bool] = True
    needs_lattice: ClassVar[bool] = False

    kernel: Literal["auto"] | _KernelSize = Field(
        "auto",
        description="Acquired points that the kernel spans, as [ky, kx] or [kz, ky, kx]. "
        "auto: chosen from the size of the reference, its noise and the error on held-out samples.",
    )

    balance: Balance = Field(
        0.0,
        description="Weight each fit by its energy to the power -balance; 0 is the textbook fit. auto: 0.5 with an "
        "embedded reference, 0.25 with a separate one and 0 with a time-interleaved one.",
    )

    beyond_coils: bool = Field(
        False, description="Only warn if the acceleration exceeds the number of coils, which leaves aliasing."
    )

    @abstractmethod
    def solve(self, fit: Fit) -> Array:
        """Return the weights, (fit.unknowns, targets)."""

    def calibrate(self, training: Training) -> GrappaKernel:
        if training.lattice is None and not self.needs_lattice:
            return self._local_kernels(training.reference)
        lattice, fit = self.set_up(training)
        return self.make_kernel(lattice, fit, self.solve(fit))

    def set_up(self, training: Training) -> tuple[Lattice, Fit]:
        """Choose the stencil, or say why this sampling cannot be calibrated."""
        reference, lattice = training.reference, training.lattice
        if lattice is None:
            raise DataError(
                f"calibrator '{self.name}' needs lines on a regular lattice; here they are irregular, or some are "
                "missing. 'tikhonov' takes any pattern"
            )
        check_coils(live_coils(training.acs), lattice.acceleration, self.beyond_coils)
        if self.kernel == "auto":
            size = choose_size(reference, lattice)
        else:
            size = full_size(self.kernel, lattice, training.acs.shape[1:])
            check_size(reference, lattice, size, self.regularised)
        fit = self._fit(reference, Stencil.on(lattice, size))
        if fit.unknowns > _MAX_UNKNOWNS:
            raise DataError(f"a kernel of {fit.unknowns} unknowns is too large; shrink it or compress the coils")
        if self.kernel == "auto":
            size, fit = self._best_size(lattice, size, fit)
        record(kernel=list(size), balance=fit.balance)
        return lattice, fit

    def make_kernel(self, lattice: Lattice, fit: Fit, weights: Array) -> GrappaKernel:
        residual = fit.residual(self._checked(fit, weights))
        # A slice that is all noise fits badly too, and must not end the scan.
        misses_signal = residual**2 * fit.target_energy / fit.cross.shape[1] > SIGNAL_OVER_NOISE * fit.noise_floor
        if residual > _POOR_RESIDUAL and not (misses_signal and _predictable(fit)):
            if misses_signal and not self.beyond_coils:
                raise DataError(
                    f"the kernel misses the reference by {residual:.0%}, far more than noise explains, so the image "
                    "would be aliased: the coils differ too little along that axis"
                )
            warn(
                f"the kernel misses the reference by {residual:.0%}, so the image is likely to be aliased or all noise"
            )
        elif residual > DOUBTFUL_RESIDUAL and misses_signal and lattice.acceleration > 1:
            warn_of_wide_gaps(residual, lattice)
        report = {"fits": fit.count, "unknowns": fit.unknowns, "condition": fit.condition, "residual": residual}
        return GrappaKernel(lattice, fit.stencil, np.asarray(weights, np.complex64), report=report)

    def _fit(self, reference: Reference, stencil: Stencil) -> Fit:
        return Fit(reference, stencil, self._balance_for(reference))

    def _best_size(self, lattice: Lattice, size: KernelSize, fit: Fit) -> tuple[KernelSize, Fit]:
        return size, fit

    def _checked(self, fit: Fit, weights: Array) -> Array:
        if np.shape(weights) != fit.cross.shape or not np.isfinite(weights).all():
            raise PluginError(f"calibrator '{self.name}' must return finite weights of shape {fit.cross.shape}")
        return weights

    def _balance_for(self, reference: Reference) -> float:
        return _AUTO_BALANCES.get(reference.origin, 0.25) if self.balance == "auto" else self.balance

    def _local_kernels(self, reference: Reference) -> LocalKernels:
        shape, balance = reference.data.shape[1:], self._balance_for(reference)
        size = None if self.kernel == "auto" else full_size(self.kernel, Lattice(2, min(shape[0], 2)), shape)
        fit = Fit(reference, lone_line_stencil(reference, size), balance)
        # Each local kernel has its own regularisation, so what this one would record could not be pinned.
        lone = self.make_kernel(Lattice(), fit, contextvars.Context().run(self.solve, fit))
        record(balance=balance)

        def solve(fit: Fit) -> Array:
            if fit.count < fit.unknowns and not self.regularised:
                raise DataError(f"{reference} give {fit.count} fits for {fit.unknowns} unknowns; use a smaller kernel")
            return self._checked(fit, self.solve(fit))

        return LocalKernels(
            lone.lattice, lone.stencil, lone.weights, reference, solve, size, balance, self.beyond_coils,
            report=lone.report,
        )  # fmt: skip
