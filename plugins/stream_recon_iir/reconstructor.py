"""Applying ARMA kernels."""

from dataclasses import replace

import numpy as np

from stream_recon import Array, DataError, KSpace, Reconstructor, checkpoint, record, warn
from stream_recon.numerics import ifft
from stream_recon_grappa import Grappa, GrappaKernel
from stream_recon_iir.kernel import ABOVE, AROUND, BELOW, ArmaFilter, IirKernel, Taps, recursion_axis

# At each end of the recursion, where divergence has had longest to grow.
_WATCHED_LINES = 6
_MAX_ENERGY_RATIO = 2


class Iir(Reconstructor):
    """Fill the missing lines with an ARMA kernel. Acquired and embedded reference lines are kept.

    If the recursion diverges, the frame is filled by the kernel without an AR part instead, with a warning.
    """

    name = "iir"
    accepts = IirKernel

    def reconstruct(self, kspace: KSpace, calibration: IirKernel) -> Array:
        fir, sampling = calibration.fir, kspace.sampling
        if sampling.lattice != fir.lattice or fir.stencil.unknowns(len(kspace.data)) != len(fir.weights):
            raise DataError(f"the kernel was made for {fir.lattice} or other coils, but the data are {sampling}")
        if AROUND in calibration.filters:
            return _two_step(kspace, calibration)
        with np.errstate(over="ignore", invalid="ignore"):
            filled = _one_step(kspace, calibration)
        record(diverged=filled is None)
        if filled is not None:
            return filled
        warn(
            "the IIR recursion diverged, so plain GRAPPA was used; try a smaller `ar`, more reference lines or 2 steps"
        )
        return Grappa().reconstruct(kspace, fir)


def _two_step(kspace: KSpace, kernel: IirKernel) -> Array:
    arma = kernel.filters[AROUND]
    filled = Grappa().reconstruct(kspace, arma.ma)
    _add_ar_part(filled, Grappa().reconstruct(kspace, kernel.fir), kspace, arma, kspace.sampling.missing)
    return filled


def _one_step(kspace: KSpace, kernel: IirKernel) -> Array | None:
    """Recurse outwards from the central lines, which the FIR kernel fills if they are missing. None if it diverges."""
    axis, missing, readout = recursion_axis(kernel.fir.lattice), kspace.sampling.missing, kspace.sampling.readout
    position = np.indices(missing.shape)[axis] - (missing.shape[axis] // 2 - kernel.order // 2)
    lower, upper = missing & (position < 0), missing & (position >= kernel.order)
    lower_end = lower & (lower.cumsum(axis) <= _WATCHED_LINES)
    upper_end = upper & (np.flip(np.flip(upper, axis).cumsum(axis), axis) <= _WATCHED_LINES)
    filled = _fill_lines(kspace, kspace.data, kernel.fir, missing & ~(lower | upper) | lower_end | upper_end)
    for lines, end, sides in ((upper, upper_end, BELOW), (lower, lower_end, ABOVE)):
        if not lines.any():
            continue
        expected = _energy_along_x(filled[:, end, readout])
        filled = _fill_lines(kspace, filled, kernel.filters[sides].ma, lines)
        _add_ar_part(filled, filled, kspace, kernel.filters[sides], lines, descending=sides == ABOVE)
        # Each x has its own poles, and one unstable x makes a streak long before it shows in the total energy.
        limit = _MAX_ENERGY_RATIO * (expected + expected.mean())
        if not np.all(_energy_along_x(filled[:, end, readout]) <= limit):
            return None
    return filled


def _energy_along_x(lines: Array) -> Array:
    return np.square(np.abs(ifft(lines, (-1,))), dtype=np.float64).sum(axis=(0, 1))


def _fill_lines(kspace: KSpace, data: Array, kernel: GrappaKernel, lines: Array) -> Array:
    """A copy of `data` with GRAPPA's estimate of `lines`."""
    sampling = replace(kspace.sampling, region=kspace.sampling.mask | lines)
    return Grappa().reconstruct(replace(kspace, data=data, sampling=sampling), kernel)


def _add_ar_part(
    filled: Array, estimates: Array, kspace: KSpace, arma: ArmaFilter, lines: Array, descending: bool = False
) -> None:
    """Add the AR terms to `lines`, one step along the recursion axis at a time, all lines across it together."""
    lattice, sampling, coils = arma.ma.lattice, kspace.sampling, len(filled)
    filled, estimates = filled[..., sampling.readout], estimates[..., sampling.readout]
    samples, places, axis = filled.shape[-1], np.argwhere(lines), recursion_axis(lattice)
    anchors = places[:, np.newaxis] - arma.ma.stencil.targets
    line, target = np.nonzero(lattice.coset(anchors[..., 0], anchors[..., 1]) == sampling.coset)
    turn = places[line, axis] * (-1 if descending else 1) * len(arma.taps) + target
    order = np.argsort(turn, kind="stable")
    groups = np.split(order, np.flatnonzero(np.diff(turn[order])) + 1) if len(order) else []
    for done, group in enumerate(groups, 1):
        checkpoint(done, len(groups))
        taps, first = arma.taps[target[group[0]]], places[line[group[0]]].tolist()
        # Plain integers index much faster, and a 2D scan has only groups of one.
        kz, ky = places[line[group]].T if len(group) > 1 else first
        sources = np.zeros((len(taps.lines), coils, len(group), samples), np.complex64)
        for source, offset in zip(sources, taps.lines.tolist(), strict=True):
            # A group shares its place along the recursion axis, so it leaves the grid together.
            if 0 <= first[axis] + offset[axis] < lines.shape[axis]:
                source[:] = estimates[:, kz + offset[0], ky + offset[1]].reshape(source.shape)
        if sources.size:
            filled[:, kz, ky] += _convolved(taps, sources).reshape(coils, *np.shape(kz), samples)


def _convolved(taps: Taps, sources: Array) -> Array:
    """(coil, n, kx) from (line, coil, n, kx). Multiplying before shifting along kx saves a copy for each shift."""
    products = (taps.weights @ sources.reshape(taps.weights.shape[1], -1)).reshape(-1, *sources.shape[1:])
    half = len(products) // 2
    total = products[half]
    for shift in range(1, half + 1):
        total[..., shift:] += products[half - shift, ..., :-shift]
    for shift in range(1, len(products) - half):
        total[..., :-shift] += products[half + shift, ..., shift:]
    return total
