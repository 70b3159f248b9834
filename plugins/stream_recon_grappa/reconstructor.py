"""Applying a GRAPPA kernel."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_recon import Array, DataError, KSpace, Noise, Reconstructor, Sampling
from stream_recon.numerics import map_blocks
from stream_recon_grappa.kernel import GrappaKernel, Stencil, anchor_blocks, gather_lines
from stream_recon_grappa.local_kernels import LocalKernels
from stream_recon_grappa.segments import Segments
from stream_recon_grappa.unmixing import noise_paths, unmixing_weights

_BLOCK_COLUMNS = 2048
_TRIAL_COLUMNS = 32
_TRIAL_KERNEL = (1, 2, 3)


def wanted_targets(sampling: Sampling, stencil: Stencil, anchors: Array) -> tuple[Array, Array, Array, Array]:
    """The (target, anchor) pairs that fall on a missing line, and that line's kz and ky."""
    positions = stencil.targets[:, np.newaxis] + anchors
    target, anchor = np.nonzero(((positions >= 0) & (positions < sampling.mask.shape)).all(axis=-1))
    kz, ky = positions[target, anchor].T
    missing = sampling.missing[kz, ky]
    return target[missing], anchor[missing], kz[missing], ky[missing]


def lattice_anchors(sampling: Sampling, stencil: Stencil) -> Array:
    """The lattice points (n, 2) whose cell holds a missing line. The first ones may lie before the edge."""
    lattice = sampling.lattice
    assert lattice is not None
    nz, ny = sampling.mask.shape
    points = np.mgrid[1 - lattice.rz : nz, 1 - lattice.ry : ny].reshape(2, -1).T
    anchors = points[lattice.coset(*points.T) == sampling.coset]
    return anchors[np.unique(wanted_targets(sampling, stencil, anchors)[1])]


def _fill_roughly(trial: KSpace, kernels: LocalKernels) -> Array:
    """Local kernels are fitted anew for every pattern. Narrow ones, from the reference's bright part, are quick."""
    reference = kernels.reference
    start = max(reference.centre[2] - _TRIAL_COLUMNS // 2, 0)
    centre = (*reference.centre[:2], reference.centre[2] - start)
    bright = replace(reference, data=reference.data[..., start : start + _TRIAL_COLUMNS], centre=centre)
    size = kernels.size or (_TRIAL_KERNEL if len(trial.mask) == 1 else None)
    if trial.noise is None and trial.data.shape[-1] > 1:
        dimmest = np.square(np.abs(trial.data[:, trial.mask, trial.sampling.readout]), dtype=float).mean((0, 1)).min()
        trial = replace(trial, noise=Noise(dimmest * np.eye(len(trial.data))))
    return replace(kernels, reference=bright, size=size, beyond_coils=True).fill(trial)


class Grappa(Reconstructor):
    """Fill the missing lines of every coil with a GRAPPA kernel. Acquired and embedded reference lines are kept."""

    name = "grappa"
    accepts = GrappaKernel

    def reconstruct(self, kspace: KSpace, calibration: GrappaKernel) -> Array:
        if isinstance(calibration, LocalKernels):
            return calibration.fill(kspace)
        sampling, stencil, coils = kspace.sampling, calibration.stencil, len(kspace.data)
        if sampling.lattice != calibration.lattice or stencil.unknowns(coils) != len(calibration.weights):
            raise DataError(
                f"the kernel was made for {calibration.lattice} or other coils, but the data are {sampling}"
            )
        filled, readout = kspace.data.copy(), sampling.readout
        segments = Segments(readout.stop - readout.start, stencil.width)
        taps = calibration.weights.reshape(len(stencil.sources), stencil.width, coils, -1).transpose(1, 3, 0, 2)
        kernel = segments.of_taps(taps.reshape(*taps.shape[:2], -1))
        first = readout.start - stencil.width // 2

        def fill(anchors: Array) -> None:
            sources = segments.of_samples(gather_lines(kspace.data, stencil.sources, anchors, first, segments.samples))
            predicted = segments.to_positions(kernel @ sources, len(anchors))
            predicted = predicted.reshape(len(stencil.targets), coils, len(anchors), -1)
            target, anchor, kz, ky = wanted_targets(sampling, stencil, anchors)
            for index, lines in enumerate(predicted):
                own = target == index
                # Picking the wanted lines is a further copy, which most blocks can do without.
                filled[:, kz[own], ky[own], readout] = lines if own.sum() == len(anchors) else lines[:, anchor[own]]

        for _ in map_blocks(fill, anchor_blocks(lattice_anchors(sampling, stencil), readout, _BLOCK_COLUMNS)):
            pass
        return filled

    def predict_held_out(self, trial: KSpace, calibration: GrappaKernel) -> Array:
        if isinstance(calibration, LocalKernels):
            return _fill_roughly(trial, calibration)
        return self.reconstruct(trial, calibration)

    def unmixing_weights(self, kspace: KSpace, calibration: GrappaKernel, combination: Array) -> Array | None:
        return unmixing_weights(calibration, combination) if self._is_one_convolution(calibration) else None

    def noise_paths(self, kspace: KSpace, calibration: GrappaKernel, combination: Array) -> Iterator[Array] | None:
        return noise_paths(calibration, kspace.sampling, combination) if self._is_one_convolution(calibration) else None

    def _is_one_convolution(self, calibration: GrappaKernel) -> bool:
        """A subclass's own `reconstruct` may do anything."""
        return type(self).reconstruct is Grappa.reconstruct and not isinstance(calibration, LocalKernels)
