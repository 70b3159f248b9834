"""Gadgetron's way of fitting a kernel to the reference."""

import math
from dataclasses import replace

import numpy as np

from stream_recon import Array, DataError, Reference
from stream_recon_grappa import Fit, Stencil

_MAX_UNKNOWNS = 16384
# A ridge below this share of the diagonal is lost in the rounding of single-precision samples.
_LEAST_RIDGE = 1e-9


def fit_on(reference: Reference, stencil: Stencil, fits_per_unknown: float) -> Fit:
    """In a volume, only as many columns about the echo are used as give `fits_per_unknown`, if that exceeds 1."""
    coils, *shape = reference.data.shape
    if coils < 2:
        raise DataError("the scan is undersampled but has a single channel, so it cannot be unaliased")
    if any(size < span for size, span in zip(shape, stencil.span, strict=True)):
        nz, ny, nx = stencil.span
        needed = f"{ny if nz == 1 else f'{ny} x {nz}'} lines of {nx} samples"
        raise DataError(f"{reference.counters}: {reference} are too few for the kernel, which spans {needed}")
    if stencil.unknowns(coils) > _MAX_UNKNOWNS:
        raise DataError(f"a kernel of {stencil.unknowns(coils)} unknowns is too large; shrink it or compress the coils")
    if not np.isfinite(reference.data).all():
        raise DataError("the reference holds NaN or infinite samples")
    *lines, columns = (size - span + 1 for size, span in zip(shape, stencil.span, strict=True))
    wanted = max(math.ceil(fits_per_unknown * stencil.unknowns(coils)) // math.prod(lines), 1)
    if shape[0] > 1 and fits_per_unknown > 1 and wanted < columns:
        echo = int(np.abs(reference.data[0].sum(axis=(0, 1))).argmax())
        start = min(max(echo - wanted // 2 - stencil.width // 2, 0), columns - 1)
        reference = replace(reference, data=reference.data[..., start : start + wanted + stencil.width - 1])
    return Fit(reference, stencil)


def ridge_solution(gram: Array, cross: Array, share: float) -> Array:
    """With a ridge of `share` times the mean of the diagonal."""
    ridged = gram.copy()
    ridged[np.diag_indices(len(gram))] += max(share, _LEAST_RIDGE) * gram.diagonal().real.mean()
    return np.linalg.solve(ridged, cross).astype(np.complex64)
