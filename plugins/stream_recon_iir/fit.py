"""The fits of one ARMA stencil to the reference, and the risk of their MA part."""

from typing import Literal

import numpy as np

from stream_recon import Array, Reference
from stream_recon.numerics import computed_once
from stream_recon_grappa import Risk, Spectrum
from stream_recon_grappa.fit import automatic_cap, edge_peak, fit_positions
from stream_recon_iir.kernel import ArmaStencil, Point, points_on
from stream_recon_iir.moments import moments_of, row_energies

_LEAST_BRIGHT = 0.25


class ArmaFit:
    def __init__(self, reference: Reference, stencil: ArmaStencil, bright: float | Literal["auto"]) -> None:
        self.reference, self.stencil = reference, stencil
        self.bright = self._automatic_bright() if bright == "auto" else bright
        # Without an embedded reference the kernel must fill the bright centre too.
        self.moments = moments_of(reference.data, stencil, self.bright, 1.0 if reference.origin == "embedded" else 0.5)
        self.ma_unknowns = stencil.ma.unknowns(len(reference.data))
        self.targets = self.columns(points_on(stencil.ma.targets, 1))

    def _automatic_bright(self) -> float:
        """The share of the fits that are brighter than the kernel will meet."""
        if self.reference.origin != "embedded":
            return _LEAST_BRIGHT
        energy, ma = np.square(np.abs(self.reference.data), dtype=np.float64).sum(axis=0), self.stencil.ma
        cap = automatic_cap(ma) * edge_peak(energy, ma.width) * ma.unknowns(1)
        return max(float(np.mean(row_energies(energy, self.stencil) > cap)), _LEAST_BRIGHT)

    def columns(self, points: list[Point]) -> Array:
        coils, indices = len(self.reference.data), np.array([self.stencil.points.index(each) for each in points], int)
        return np.add.outer(indices * coils, np.arange(coils)).ravel()

    @computed_once
    def spectrum(self) -> Spectrum:
        return Spectrum(self.moments.matrix[: self.ma_unknowns, : self.ma_unknowns])

    @computed_once
    def risk(self) -> Risk:
        """The AR part is fitted to true neighbours but meets estimates, so its misfit would flatter any threshold."""
        shape, ma = self.reference.data.shape[1:], self.stencil.ma
        # The MA part alone reaches further out than the fits do, and is judged there too.
        weights, (nz, ny, nx) = np.zeros(fit_positions(ma, shape)), self.stencil.positions(shape)
        z, y = ma.bounds[0] - np.min(self.stencil.points, axis=0)[:2]
        weights[z : z + nz, y : y + ny] = self.moments.weights.reshape(nz, ny, nx)
        anchors = np.argwhere(np.ones(weights.shape[:2], bool)) - ma.bounds[0]
        cross = self.moments.matrix[: self.ma_unknowns, self.targets]
        return Risk(self.reference, ma, anchors, weights.reshape(-1, nx), self.spectrum, cross)
