"""GRAPPA's error, judged on acquired lines: the kernel predicts them back from the lines that it made up."""

import math

import numpy as np

from stream_recon import KSpace
from stream_recon_grappa import GrappaKernel

# Enough for a mean square to a few percent, however large the volume.
_MAX_SAMPLES = 4096


def round_trip_error(filled: KSpace, kernel: GrappaKernel) -> float | None:
    """The root mean square miss of a sample, over all coils. None without a lattice, or if no line was made up."""
    sampling, stencil = filled.sampling, kernel.stencil
    if sampling.lattice is None or not sampling.missing.any():
        return None
    lines = np.argwhere(sampling.mask)
    lines = lines[sampling.lattice.coset(*lines.T) == sampling.coset]
    acquired = filled.data[..., sampling.readout]
    most_lines = max(_MAX_SAMPLES // acquired.shape[-1], 32)
    energy, count = 0.0, 0
    for offset, weights in zip(stencil.targets, np.split(kernel.weights, len(stencil.targets), axis=1), strict=True):
        goals = lines[sampling.missing[tuple(((lines - offset) % sampling.mask.shape).T)]]
        if len(goals := goals[:: len(goals) // most_lines + 1]):
            actual = acquired[:, goals[:, 0], goals[:, 1]].reshape(len(acquired), -1)
            miss = weights.T @ stencil.gather(filled.data, goals - offset, sampling.readout) - actual
            energy += float(np.square(np.abs(miss), dtype=np.float64).sum())
            count += miss.shape[1]
    return math.sqrt(energy / count) if count else None
