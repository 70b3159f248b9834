"""Fitting ARMA kernels to the reference."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_recon import Array, Calibrator, DataError, Lattice, Reference, Training, record, warn
from stream_recon.numerics import live_coils, map_blocks, noise_deviation
from stream_recon_grappa import GrappaKernel, Stencil
from stream_recon_grappa.sizing import DOUBTFUL_RESIDUAL, SIGNAL_OVER_NOISE, choose_size, full_size, warn_of_wide_gaps
from stream_recon_iir.kernel import (
    ABOVE,
    AROUND,
    BELOW,
    ArmaFilter,
    ArmaStencil,
    IirKernel,
    Point,
    Sides,
    Taps,
    points_on,
)
from stream_recon_iir.moments import Moments, moments_of
from stream_recon_iir.solver import TruncatedFits

_Points = Annotated[int, Field(ge=1, le=31)]

_PAPERS_THRESHOLD = 5e-4
_AUTO_ORDER = 2
_AUTO_WIDTH = 1
_AMPLE_FITS_PER_UNKNOWN = 4
_SCARCE_FITS_PER_UNKNOWN = 2
# The AR part lengthens the kernel, and is not worth more than a fifth of the MA part's fits.
_MIN_SHARE_OF_FITS = 0.8
# The noise estimate leans towards the quieter coils, and modes just above the noise are mostly noise too.
_NOISE_MARGIN = 2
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
        "0 lines give GRAPPA. auto: 2 x 1, or 1 x 1 if the reference is small.",
    )
    steps: int = Field(
        1, ge=1, le=2, description="1: recurse outwards from the centre. 2: filter a GRAPPA estimate from both sides."
    )
    threshold: Literal["auto"] | Annotated[float, Field(ge=0, lt=1)] = Field(
        "auto",
        description="Drop singular values up to this share of the largest. "
        "auto: 0.0005; with scarce fits or no readout axis, also those that noise alone could give.",
    )
    bright: float = Field(
        0.25,
        ge=0,
        le=1,
        description="The share of the fits that is weighted down, those with the most energy; 0 is the textbook fit.",
    )

    def calibrate(self, training: Training) -> IirKernel:
        reference, lattice = training.reference, training.lattice
        coils, shape = len(training.acs), training.acs.shape[1:]
        if lattice is None:
            raise DataError("IIR GRAPPA needs lines on a regular lattice; for irregular ones use pruno or spirit")
        if lattice.acceleration > (alive := live_coils(training.acs)):
            raise DataError(f"{alive} coils cannot undo an acceleration of {lattice.acceleration}")
        stencil = self._choose_stencil(reference, lattice)
        fits, unknowns = stencil.fits(shape), stencil.unknowns(coils)
        # Without an embedded reference the kernel must fill the bright centre too.
        moments = moments_of(training.acs, stencil, self.bright, 1.0 if reference.origin == "embedded" else 0.5)
        threshold, floor = _PAPERS_THRESHOLD, 0.0
        if self.threshold != "auto":
            threshold = self.threshold
        elif fits < _SCARCE_FITS_PER_UNKNOWN * unknowns or shape[-1] == 1:
            # Otherwise the many dim fits along the readout, which are mostly noise, regularise the kernel.
            floor = _NOISE_MARGIN * _largest_noise_eigenvalue(reference, moments, unknowns)
        record(threshold=threshold, noise_truncated=floor > 0)
        solver = TruncatedFits(moments.matrix, stencil.ma.unknowns(coils), threshold, floor)
        targets = _columns(stencil, points_on(stencil.ma.targets, 1), coils)
        fir_weights = solver.solve(targets[:0], targets)
        fir = GrappaKernel(lattice, stencil.ma, fir_weights.astype(np.complex64))
        fitted = map_blocks(lambda sides: _fit_filter(solver, stencil, sides, coils), stencil.filters)
        filters, misfits = zip(*fitted, strict=True)
        energy = moments.matrix.diagonal()[targets].real.sum()
        residual = math.sqrt(max(misfits) / energy) if energy else 1.0
        # The AR part was fitted to true neighbours, which hides a gap that the acquired lines cannot bridge.
        unaided = solver.misfit(targets[:0], targets, fir_weights)
        if residual > _POOR_RESIDUAL:
            warn(f"the kernel misses the reference by {residual:.0%}; expect an aliased image, or only noise")
        elif unaided > DOUBTFUL_RESIDUAL**2 * energy:
            shared = stencil.ma.unknowns(coils)
            # As for GRAPPA, the lowest eigenvalues hold noise alone.
            noise = np.quantile(np.linalg.eigvalsh(moments.matrix[:shared, :shared])[-min(fits, shared) :], 0.1) * len(
                targets
            )
            if unaided > SIGNAL_OVER_NOISE * noise:
                warn_of_wide_gaps(math.sqrt(unaided / energy), lattice)
        report = {"fits": fits, "unknowns": unknowns, "residual": residual}
        return IirKernel(fir, dict(zip(stencil.filters, filters, strict=True)), stencil.order, report=report)

    def _choose_stencil(self, reference: Reference, lattice: Lattice) -> ArmaStencil:
        coils, shape = len(reference.data), reference.data.shape[1:]
        size = choose_size(reference, lattice) if self.kernel == "auto" else full_size(self.kernel, lattice, shape)
        ma = Stencil.on(lattice, size)
        order, width = (_AUTO_ORDER, _AUTO_WIDTH) if self.ar == "auto" else self.ar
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
        _check_size(reference, stencil)
        record(kernel=list(size), ar=[stencil.order, stencil.width])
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


def _largest_noise_eigenvalue(reference: Reference, moments: Moments, unknowns: int) -> float:
    """The upper edge of Marchenko and Pastur's law."""
    total = moments.weights.sum()
    return float(2 * noise_deviation(reference) ** 2 * total * (1 + math.sqrt(unknowns / len(moments.weights))) ** 2)


def _columns(stencil: ArmaStencil, points: list[Point], coils: int) -> Array:
    indices = np.array([stencil.points.index(point) for point in points], int)
    return np.add.outer(indices * coils, np.arange(coils)).ravel()


def _fit_filter(solver: TruncatedFits, stencil: ArmaStencil, sides: Sides, coils: int) -> tuple[ArmaFilter, float]:
    """The filter, and the energy of the reference that it leaves unexplained."""
    ma_weights, taps, misfit = [], [], 0.0
    for target in stencil.ma.targets:
        lines = stencil.ar_lines(target, sides)
        sources = _columns(stencil, points_on(lines, stencil.width), coils)
        targets = _columns(stencil, points_on(target[np.newaxis], 1), coils)
        weights = solver.solve(sources, targets)
        misfit += solver.misfit(sources, targets, weights)
        ma, ar = np.split(weights.astype(np.complex64), [stencil.ma.unknowns(coils)])
        ar = ar.reshape(len(lines), stencil.width, coils, coils).transpose(1, 3, 0, 2)
        ma_weights.append(ma)
        taps.append(Taps(lines - target, ar.reshape(stencil.width * coils, len(lines) * coils)))
    return ArmaFilter(GrappaKernel(stencil.lattice, stencil.ma, np.hstack(ma_weights)), tuple(taps)), misfit
