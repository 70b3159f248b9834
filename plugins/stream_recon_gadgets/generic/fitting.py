"""Gadgetron's way of fitting a kernel to the reference."""

import math

import numpy as np

from stream_recon import Array, DataError, Reference
from stream_recon_gadgets.core.moments import plain_moments
from stream_recon_grappa import Stencil
from stream_recon_grappa.fit import fit_positions

_MAX_UNKNOWNS = 16384


def normal_equations(
    reference: Reference, stencil: Stencil, fits_per_unknown: float, kept: int | None = None
) -> tuple[Array, Array]:
    """The `gram` and `cross` of a Fit, for the first `kept` target coils. A fixed ridge needs none of its spectrum.

    In a volume, only as many columns about the echo are used as give `fits_per_unknown`, if that exceeds 1.
    """
    _check(reference, stencil)
    data = reference.data / np.abs(reference.data).max()
    unknowns, volume = stencil.unknowns(len(data)), data.shape[1] > 1
    nz, ny, nx = fit_positions(stencil, data.shape[1:])
    start, wanted = 0, max(math.ceil(min(fits_per_unknown * unknowns, nz * ny * nx)) // (nz * ny), 1)
    if volume and fits_per_unknown > 1 and wanted < nx:
        echo = int(np.abs(data[0].sum(axis=(0, 1))).argmax())
        start = min(max(echo - wanted // 2 - stencil.width // 2, 0), nx - 1)
        nx = min(start + wanted, nx)
    block = data[..., start : nx + stencil.width - 1].astype(np.complex64 if volume else np.complex128, copy=False)
    return plain_moments(block, stencil, kept)


def _check(reference: Reference, stencil: Stencil) -> None:
    coils, *shape = reference.data.shape
    if coils < 2:
        raise DataError("the scan is undersampled but has a single channel, so it cannot be unaliased")
    if not all(fit_positions(stencil, tuple(shape))):
        nz, ny, nx = stencil.span
        needed = f"{ny if nz == 1 else f'{ny} x {nz}'} lines of {nx} samples"
        raise DataError(f"{reference.counters}: {reference} are too few for the kernel, which spans {needed}")
    if stencil.unknowns(coils) > _MAX_UNKNOWNS:
        raise DataError(f"a kernel of {stencil.unknowns(coils)} unknowns is too large; shrink it or compress the coils")
    if not np.isfinite(reference.data).all():
        raise DataError("the reference holds NaN or infinite samples")
    if np.abs(reference.data).max() < np.finfo(np.float32).tiny:
        raise DataError("the reference holds no signal")
