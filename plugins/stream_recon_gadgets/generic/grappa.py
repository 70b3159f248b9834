"""GRAPPA, applied in the image domain."""

from collections.abc import Callable, Iterator

import numpy as np
from pydantic import Field

from stream_recon import Array, DataError, Lattice, Message, Output, Waveform
from stream_recon_gadgets.core.lines import aliased_frame
from stream_recon_gadgets.core.moments import ridge_solution
from stream_recon_gadgets.generic.fitting import normal_equations
from stream_recon_gadgets.generic.frames import Frames, Group, Index
from stream_recon_gadgets.generic.labels import G_FACTOR, SNR_MAP
from stream_recon_gadgets.generic.reconstruction import Unaliasing, images_by_group
from stream_recon_gadgets.generic.reuse import Calibrations
from stream_recon_grappa import GrappaKernel, Stencil
from stream_recon_grappa.unmixing import g_factor, unmixing_weights

# A kernel that cannot slide this many acquired lines within the reference is fitted to too little of k-space.
_LEAST_SPARE_STEPS = 2


def _common_lattice(frames: Frames) -> Lattice:
    """The one that the lines lie on, whatever the header says; the header's, if no line is missing."""
    found: dict[Lattice, Index] = {}
    for frame in frames.acquired:
        sampling = frames.sampling(frame)
        if sampling.lattice is None:
            raise DataError(f"{frames.counters(frame)} is {sampling}, but GRAPPA needs every line of a lattice")
        if sampling.kind != "full":
            found.setdefault(sampling.lattice, frame)
    if len(found) > 1:
        cases = " and ".join(f"{frames.counters(frame)} has {lattice}" for lattice, frame in found.items())
        raise DataError(f"the frames of a buffer must be undersampled alike, but {cases}")
    return next(iter(found), frames.stated_lattice())


def _steps(count: int) -> range:
    return range(-((count - 1) // 2), count // 2 + 1)


class CartesianGrappa(Unaliasing):
    """Fit a GRAPPA kernel to the reference, and unmix the aliased images with it and the coil maps."""

    name = "GenericReconCartesianGrappaGadget"

    grappa_kSize_RO: int = Field(5, ge=1, le=31, description="Samples of the kernel; an even number grows by one.")
    grappa_kSize_E1: int = Field(4, ge=1, le=31, description="Acquired lines of the kernel.")
    grappa_kSize_E2: int = Field(4, ge=1, le=31, description="Acquired partitions of the kernel, in 3D.")
    grappa_reg_lamda: float = Field(0.0005, ge=0, description="The ridge, relative to the fit's mean eigenvalue.")
    grappa_calib_over_determine_ratio: float = Field(45, description="In 3D, use at most this many fits an unknown.")
    send_out_gfactor: bool = Field(False, description="Also send the g-factor map of an accelerated scan.")
    send_out_snr_map: bool = Field(False, description="Also send the images divided by the g-factor.")

    def reconstruct(
        self, frames: Frames, calibrations: Calibrations, waveforms: tuple[Waveform, ...]
    ) -> Iterator[Output]:
        lattice = _common_lattice(frames)
        spans, sizes = self._stencil(lattice, frames.shape[0] > 1).span, frames.reference.shape[4:]
        for axis, step, span, size in zip(("kz", "ky"), (lattice.rz, lattice.ry), spans, sizes, strict=False):
            if step > 1 and span <= size < span + _LEAST_SPARE_STEPS * step:
                yield from self._warn(
                    f"the reference has only {size} lines along {axis} for a kernel that spans {span}, so the images "
                    "may stay aliased; use a smaller kernel, or pruno in this gadget's place"
                )
        yield self._context.jobs.submit(self._worker._arrays, frames, lattice, calibrations, waveforms)

    def _arrays(
        self, frames: Frames, lattice: Lattice, calibrations: Calibrations, waveforms: tuple[Waveform, ...]
    ) -> list[Message]:
        coils, lines = self.combined_coils(frames), frames.buffer.lines
        scale = self.scale(frames, lattice.acceleration)
        wants_gains = lattice.acceleration > 1 and (self.send_out_gfactor or self.send_out_snr_map)
        counts = np.minimum(frames.count, frames.reference.shape[:3])
        gains = np.zeros((*counts, *frames.shape), np.float32) if wants_gains else None

        def prepare(group: Group) -> Callable[[Index], Array]:
            key = group.index, frames.shape, lattice
            weights = calibrations.get(key, lambda: self._unmixing(frames, group, lattice, coils))
            if gains is not None:
                gains[group.index] = g_factor(weights, lattice)
            # A line between those of the lattice would count twice.
            return lambda frame: aliased_frame(lines, frame, frames.lattice_lines(frame)).weighted(weights, scale)

        images, labels = images_by_group(frames, prepare), self.labels(frames)
        arrays: list[Message] = [self.image_array(labels, frames.space, images, waveforms)]
        if self.send_out_snr_map:
            snr = images if gains is None else _divided(frames, images, gains)
            arrays.insert(0, labels.array(snr, self.image_series + 100 * (frames.space + 3), SNR_MAP))
        if self.send_out_gfactor and gains is not None:
            arrays.insert(0, labels.array(gains, self.image_series + 10 * (frames.space + 2), G_FACTOR))
        return arrays

    def _unmixing(self, frames: Frames, group: Group, lattice: Lattice, coils: int) -> Array:
        reference = frames.dense_reference(group)
        if lattice.acceleration == 1:
            return self.combination(frames, reference, coils)
        if lattice.acceleration > len(reference.data):
            raise DataError(f"{len(reference.data)} channels cannot undo an acceleration of {lattice.acceleration}")
        stencil = self._stencil(lattice, frames.shape[0] > 1)
        gram, cross = normal_equations(reference, stencil, self.grappa_calib_over_determine_ratio, coils)
        kernel = GrappaKernel(lattice, stencil, ridge_solution(gram, cross, self.grappa_reg_lamda))
        return unmixing_weights(kernel, self.combination(frames, reference, coils))

    def _stencil(self, lattice: Lattice, volume: bool) -> Stencil:
        """With downstream compression the acquired lines are fitted too."""
        sources = [
            (z * lattice.rz, y * lattice.ry + z * lattice.shift % lattice.ry)
            for z in _steps(self.grappa_kSize_E2 if volume else 1)
            for y in _steps(self.grappa_kSize_E1)
        ]
        targets = list(np.ndindex(lattice.rz, lattice.ry))[0 if self.downstream_coil_compression else 1 :]
        return Stencil(np.array(sources), np.array(targets), self.grappa_kSize_RO | 1)


def _divided(frames: Frames, images: Array, gains: Array) -> Array:
    quotients = np.zeros_like(images)
    for frame in frames.acquired:
        gain = gains[frames.reference_index(frame)]
        np.divide(images[frame], gain, out=quotients[frame], where=gain > 0)
    return quotients
