"""Calibrators that fit a GRAPPA kernel to the reference alone, and choose their parameters by its risk."""

from abc import abstractmethod
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_recon import Array, Lattice, Reference, record
from stream_recon_grappa.base import Balance, GrappaCalibrator
from stream_recon_grappa.fit import Fit, automatic_cap, ridge_weights
from stream_recon_grappa.kernel import Stencil
from stream_recon_grappa.risk import Choice
from stream_recon_grappa.sizing import KernelSize, rival_sizes
from stream_recon_grappa.spectrum import ROUNDING


class _SizedByRisk(GrappaCalibrator):
    @abstractmethod
    def _choice(self, fit: Fit) -> Choice:
        """The regularisation with the least risk."""

    def _best_size(self, lattice: Lattice, size: KernelSize, fit: Fit) -> tuple[KernelSize, Fit]:
        others = rival_sizes(fit.reference, lattice, size, fit.risk.noise_share, self.regularised)
        rivals = [(rival, self._fit(fit.reference, Stencil.on(lattice, rival))) for rival in others]
        return min([(size, fit), *rivals], key=lambda each: self._choice(each[1]).risk) if rivals else (size, fit)


class _Balanced(_SizedByRisk):
    balance: Balance = Field(
        "auto",
        description="Weight each fit by its energy to the power -balance; 0 is the textbook fit. auto: 1 with a cap; "
        "else 0.5 with an embedded reference, 0.25 with a separate one and 0 with a time-interleaved one.",
    )
    balance_cap: Literal["auto"] | Annotated[float, Field(ge=0, le=1e6)] = Field(
        "auto",
        description="On a lattice, fits keep equal weights up to this share of the peak energy on the reference's "
        "outermost lines. 0 is no cap. auto: with an embedded reference and an automatic balance 0.2, "
        "or 0.02 from R = 5 along one axis; else 0.",
    )

    def _fit(self, reference: Reference, stencil: Stencil) -> Fit:
        capped = self.balance == "auto" and reference.origin == "embedded"
        cap = automatic_cap(stencil) * capped if self.balance_cap == "auto" else self.balance_cap
        record(balance_cap=cap)
        return Fit(reference, stencil, 1.0 if cap and self.balance == "auto" else self._balance_for(reference), cap=cap)


def _inverse_above(fit: Fit, share: float) -> Array:
    values, vectors = np.linalg.eigh(fit.gram)
    kept = values > share * values[-1]
    return (vectors[:, kept] / values[kept]) @ (vectors[:, kept].conj().T @ fit.cross)


class LeastSquares(_SizedByRisk):
    """The plain least-squares GRAPPA kernel. Needs at least as many fits as unknowns."""

    name = "least-squares"
    regularised = False

    def _choice(self, fit: Fit) -> Choice:
        return fit.risk.unregularised()

    def solve(self, fit: Fit) -> Array:
        return _inverse_above(fit, ROUNDING)


class TruncatedSvd(_Balanced):
    """A GRAPPA kernel fitted without the smallest singular values."""

    name = "truncated-svd"

    threshold: Literal["auto"] | Annotated[float, Field(ge=0, lt=1)] = Field(
        "auto",
        description="Drop singular values below this share of the largest. "
        "auto: the share with the least error on held-out samples, at the noise of the missing lines.",
    )

    def _choice(self, fit: Fit) -> Choice:
        return fit.risk.best_cut()

    def solve(self, fit: Fit) -> Array:
        threshold = self.threshold
        if threshold == "auto":
            threshold = fit.spectrum.threshold_at(fit.noise_floor if fit.local else self._choice(fit).level)
        record(threshold=threshold)
        return _inverse_above(fit, max(threshold**2, ROUNDING))


class Tikhonov(_Balanced):
    """A GRAPPA kernel with a penalty on its energy, which trades noise for residual aliasing."""

    name = "tikhonov"

    weight: Literal["auto"] | Annotated[float, Field(ge=0)] = Field(
        "auto",
        description="The penalty, relative to the mean eigenvalue of the fit's Gram matrix. "
        "auto: the one with the least error on held-out samples, at the noise of the missing lines.",
    )

    def _choice(self, fit: Fit) -> Choice:
        return fit.risk.best_ridge()

    def solve(self, fit: Fit) -> Array:
        total, weight = float(fit.gram.trace().real), self.weight
        if weight == "auto":
            weight = (fit.noise_floor if fit.local else self._choice(fit).level) * fit.unknowns / total
        record(weight=weight)
        return ridge_weights(fit, weight * total / fit.unknowns)
