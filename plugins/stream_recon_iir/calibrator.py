"""Fitting ARMA kernels to the reference."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_recon import Array, Calibrator, DataError, Lattice, Reference, Training, record, warn
from stream_recon.numerics import live_coils, map_blocks
from stream_recon_grappa import GrappaKernel, Stencil
from stream_recon_grappa.sizing import (
    DOUBTFUL_RESIDUAL,
    SIGNAL_OVER_NOISE,
    KernelSize,
    choose_size,
    full_size,
    rival_sizes,
    warn_of_wide_gaps,
)
from stream_recon_iir.fit import ArmaFit
from stream_recon_iir.kernel import (
    ABOVE,
    AROUND,
    BELOW,
    ArmaFilter,
    ArmaStencil,
    IirKernel,
    Sides,
    Taps,
    points_on,
    recursion_axis,
)
from stream_recon_iir.solver import TruncatedFits

_Points = Annotated[int, Field(ge=1, le=31)]

_AUTO_WIDTH = 1
_AMPLE_FITS_PER_UNKNOWN = 4
# The AR part lengthens the kernel, and is not worth more than a fifth of the MA part's fits.
_MIN_SHARE_OF_FITS = 0.8
_MAX_COLUMNS = 8192
_POOR_RESIDUAL = 0.8


class IirCalibrator(Calibrator):
    """ARMA kernels for IIR GRAPPA, fitted by truncated SVD: a GRAPPA kernel plus weights on neighbouring estimates."""

    name = "iir"
    produces = IirKernel

    kernel: Literal["auto"] | Annotated[tuple[_Points, ...], Field(min_length=2, max_length=3)] = Field(
        "auto", description="The MA part: acquired points, as [ky, kx] or [kz, ky, kx]. auto: as for GRAPPA."
    )
    ar: Literal["auto"] | tuple[Annotated[int, Field(ge=0, le=16)], _Points] = Field(
        "auto",
        description="The AR part as [lines, kx]: lines towards the centre, or with two steps on each side. "
        "0 lines give GRAPPA. auto: 1 x 1, or 2 x 1 at R = 2 with an ample reference.",
    )
    steps: int = Field(
        1, ge=1, le=2, description="1: recurse outwards from the centre. 2: filter a GRAPPA estimate from both sides."
    )
    threshold: Literal["auto"] | Annotated[float, Field(ge=0, lt=1)] = Field(
        "auto",
        description="Drop singular values up to this share of the largest. "
        "auto: the share at which the MA part has the least error on held-out samples.",
    )
    bright: Literal["auto"] | Annotated[float, Field(ge=0, le=1)] = Field(
        "auto",
        description="The share of the fits that is weighted down, those with the most energy; 0 is the textbook fit. "
        "auto: 0.25, or with an embedded reference all that are brighter than the kernel will meet, if more.",
    )

    def calibrate(self, training: Training) -> IirKernel:
        reference, lattice = training.reference, training.lattice
        coils, shape = len(training.acs), training.acs.shape[1:]
        if lattice is None:
            raise DataError("IIR GRAPPA needs lines on a regular lattice; for irregular ones use pruno or spirit")
        if lattice.acceleration > (alive := live_coils(training.acs)):
            raise DataError(f"{alive} coils cannot undo an acceleration of {lattice.acceleration}")
        size, fit = self._best_fit(reference, lattice)
        stencil, moments, targets = fit.stencil, fit.moments, fit.targets
        fits, unknowns = stencil.fits(shape), stencil.unknowns(coils)
        threshold = fit.spectrum.threshold_at(fit.risk.best_cut().level) if self.threshold == "auto" else self.threshold
        record(kernel=list(size), ar=[stencil.order, stencil.width], threshold=threshold, bright=fit.bright)
        solver = TruncatedFits(moments.matrix, fit.ma_unknowns, threshold)
        fir_weights = solver.solve(targets[:0], targets)
        fir = GrappaKernel(lattice, stencil.ma, fir_weights.astype(np.complex64))
        fitted = map_blocks(lambda sides: _fit_filter(solver, fit, sides, fir_weights), stencil.filters)
        filters, misfits = zip(*fitted, strict=True)
        energy = moments.matrix.diagonal()[targets].real.sum()
        residual = math.sqrt(max(misfits) / energy) if energy else 1.0
        # The AR part was fitted to true neighbours, which hides a gap that the acquired lines cannot bridge.
        unaided = solver.misfit(targets[:0], targets, fir_weights)
        if residual > _POOR_RESIDUAL:
            warn(f"the kernel misses the reference by {residual:.0%}; expect an aliased image, or only noise")
        elif unaided > DOUBTFUL_RESIDUAL**2 * energy and unaided > SIGNAL_OVER_NOISE * len(
            targets
        ) * fit.spectrum.floor(fits):
            warn_of_wide_gaps(math.sqrt(unaided / energy), lattice)
        report = {"fits": fits, "unknowns": unknowns, "residual": residual}
        return IirKernel(fir, dict(zip(stencil.filters, filters, strict=True)), stencil.order, report=report)

    def _best_fit(self, reference: Reference, lattice: Lattice) -> tuple[KernelSize, ArmaFit]:
        coils, shape = len(reference.data), reference.data.shape[1:]
        size = choose_size(reference, lattice) if self.kernel == "auto" else full_size(self.kernel, lattice, shape)
        first = self._stencil(reference, lattice, size)
        _check_size(reference, first)
        fits = {size: ArmaFit(reference, first, self.bright)}
        if self.kernel == "auto":
            for rival in rival_sizes(reference, lattice, size, fits[size].risk.noise_share, regularised=True):
                if self.ar != "auto" and self.ar[1] > rival[2]:
                    continue
                stencil = self._stencil(reference, lattice, rival)
                if stencil.fits(shape) >= stencil.unknowns(coils):
                    fits[rival] = ArmaFit(reference, stencil, self.bright)
        if len(fits) > 1:
            size = min(fits, key=lambda each: fits[each].risk.best_cut().risk)
        return size, fits[size]

    def _stencil(self, reference: Reference, lattice: Lattice, size: KernelSize) -> ArmaStencil:
        coils, shape = len(reference.data), reference.data.shape[1:]
        ma = Stencil.on(lattice, size)
        # One line would be an acquired one at a step of 2. Across wider gaps a second line passes more error on.
        automatic = 2 if (lattice.rz, lattice.ry)[recursion_axis(lattice)] == 2 else 1
        order, width = (automatic, _AUTO_WIDTH) if self.ar == "auto" else self.ar
        if width > ma.width and shape[-1] > 1:
            raise DataError(f"the AR part is {width} samples wide, but may be at most the MA part's {ma.width}")

        def of_order(lines: int) -> ArmaStencil:
            filters = (BELOW, ABOVE) if self.steps == 1 else (AROUND,)
            return ArmaStencil(lattice, ma, lines, min(width, ma.width), filters)

        stencil = of_order(order)
        if self.ar == "auto" and stencil.fits(shape) < max(
            _MIN_SHARE_OF_FITS * of_order(0).fits(shape), _AMPLE_FITS_PER_UNKNOWN * stencil.unknowns(coils)
        ):
            stencil = of_order(1)
        return stencil


def _check_size(reference: Reference, stencil: ArmaStencil) -> None:
    coils, shape = len(reference.data), reference.data.shape[1:]
    fits, unknowns = stencil.fits(shape), stencil.unknowns(coils)
    span_z, span_y, width = stencil.span
    if len(stencil.points) * coils > _MAX_COLUMNS:
        raise DataError(f"a kernel of {unknowns} unknowns is too large; shrink it or compress the coils")
    if shape[-1] < width:
        raise DataError(f"the reference has {shape[-1]} samples along the readout, but the kernel needs {width}")
    if not fits:
        flat = shape[0] == span_z == 1
        spare = math.ceil((unknowns / (shape[-1] - width + 1)) ** (1 if flat else 0.5)) - 1
        lines = f"{span_y + spare}" + ("" if flat else f" x {span_z + spare}")
        raise DataError(
            f"{reference} are too few for this ARMA kernel at {stencil.lattice} with {coils} coils; "
            f"{lines} lines would do, or a smaller `kernel` or `ar`"
        )
    if fits < unknowns:
        warn(f"the ARMA kernel has {unknowns} unknowns but only {fits} fits, so some aliasing may remain")


def _fit_filter(solver: TruncatedFits, fit: ArmaFit, sides: Sides, fir_weights: Array) -> tuple[ArmaFilter, float]:
    """The filter, and the energy of the reference that it leaves unexplained."""
    stencil, coils = fit.stencil, len(fit.reference.data)
    ma_weights, taps, misfit = [], [], 0.0
    for target, without_ar in zip(stencil.ma.targets, np.hsplit(fir_weights, len(stencil.ma.targets)), strict=True):
        lines = stencil.ar_lines(target, sides)
        sources = fit.columns(points_on(lines, stencil.width))
        targets = fit.columns(points_on(target[np.newaxis], 1))
        weights = solver.solve(sources, targets) if len(lines) else without_ar
        misfit += solver.misfit(sources, targets, weights)
        ma, ar = np.split(weights.astype(np.complex64), [stencil.ma.unknowns(coils)])
        ar = ar.reshape(len(lines), stencil.width, coils, coils).transpose(1, 3, 0, 2)
        ma_weights.append(ma)
        taps.append(Taps(lines - target, ar.reshape(stencil.width * coils, len(lines) * coils)))
    return ArmaFilter(GrappaKernel(stencil.lattice, stencil.ma, np.hstack(ma_weights)), tuple(taps)), misfit
