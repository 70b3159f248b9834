"""A frame as independent 2D problems, for methods that are stated on a plane."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.feedback import checkpoint
from stream_recon.model.messages import KSpace
from stream_recon.numerics.fourier import fft, ifft
from stream_recon.numerics.threads import map_blocks


@dataclass(frozen=True)
class Plane:
    """`data` (coil, a, b) with the `acquired` and the `missing` samples (a, b); the others stay zero.

    A 2D scan is one plane (ky, kx). A volume, transformed along its readout, has a plane (kz, ky) at each `x`.
    """

    data: Array
    acquired: Array
    missing: Array
    x: int = 0


def planes_of(kspace: KSpace) -> list[Plane]:
    sampling = kspace.sampling
    if kspace.data.shape[1] == 1:
        columns = np.zeros(kspace.data.shape[-1], bool)
        columns[sampling.readout] = True
        return [Plane(kspace.data[:, 0], np.outer(sampling.mask[0], columns), np.outer(sampling.missing[0], columns))]
    hybrid, missing = ifft(kspace.data, (-1,)), sampling.missing
    return [Plane(hybrid[..., x], sampling.mask, missing, x) for x in range(hybrid.shape[-1])]


def fill_by_planes(kspace: KSpace, solve: Callable[[Plane], Array]) -> Array:
    """The frame with its missing lines taken from `solve(plane)`, which returns (coil, a, b).

    Planes are solved on all cores, with a progress bar. The acquired samples come back exactly as they were.
    """
    planes = planes_of(kspace)
    if kspace.data.shape[1] == 1:
        solved = solve(planes[0])[:, np.newaxis]
    else:
        solved = np.empty_like(kspace.data)
        for x, plane in enumerate(map_blocks(solve, planes)):
            solved[..., x] = plane
            checkpoint(x + 1, len(planes))
        solved = fft(solved, (-1,))
    return with_missing_from(kspace, solved)


def with_missing_from(kspace: KSpace, estimate: Array) -> Array:
    """The frame's data, with the lines that it lacks taken from `estimate`."""
    filled, sampling = kspace.data.copy(), kspace.sampling
    filled[:, sampling.missing, sampling.readout] = estimate[:, sampling.missing, sampling.readout]
    return filled
