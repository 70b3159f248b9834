"""What the generic reconstructions share, and the plainest of them."""

from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import ClassVar, Literal

import numpy as np
from pydantic import Field

from stream_recon import (
    Array,
    Context,
    DataError,
    ImageArray,
    Message,
    Output,
    ReconBit,
    ReconBuffer,
    ReconData,
    Reference,
    WarnOnce,
    Waveform,
)
from stream_recon.numerics import ifft
from stream_recon_combiners import inati_maps
from stream_recon_gadgets.core.coverage import shortfalls
from stream_recon_gadgets.core.lines import aliased_frame
from stream_recon_gadgets.core.scan_kinds import require_reconstructable
from stream_recon_gadgets.generic.base import GenericGadget, spread
from stream_recon_gadgets.generic.buffers import (
    Place,
    cropped,
    is_accelerated,
    place_of,
    reference_of,
    shares_the_centre,
)
from stream_recon_gadgets.generic.frames import Frames, Group, Index
from stream_recon_gadgets.generic.labels import Labels
from stream_recon_gadgets.generic.preparation import ReferencePrep
from stream_recon_gadgets.generic.reuse import Calibrations, same_samples
from stream_recon_gadgets.generic.smooth_images import smooth_images

_BLOCK_SAMPLES = 1 << 18


def weighted_image(kspace: Array, weights: Array) -> Array:
    """The sum of the first coils' images under `weights`, a few coils at a time."""
    image = np.zeros(kspace.shape[1:], np.complex64)
    step = max(_BLOCK_SAMPLES // image.size, 1)
    for start in range(0, len(weights), step):
        coils = slice(start, min(start + step, len(weights)))
        images = ifft(kspace[coils])
        images *= weights[coils]
        image += images.sum(axis=0)
    return image


class Reconstruction(GenericGadget):
    """Turns each encoding space of a ReconData into image arrays."""

    takes = (ReconData,)
    makes = (ImageArray,)
    unaliases: ClassVar[bool] = True
    inert_properties: ClassVar[frozenset[str]] = GenericGadget.inert_properties | {
        "coil_map_num_iter",
        "coil_map_thres_iter",
    }

    image_series: int = Field(0, ge=0, le=6000, description="Added to the series numbers.")
    coil_map_algorithm: Literal["Inati"] = Field("Inati", description="Power iteration on each pixel's patch.")
    coil_map_kernel_size_readout: int = Field(7, ge=1, le=63, description="The patch along x and y.")
    coil_map_kernel_size_phase: int = Field(5, ge=1, le=63, description="The patch along z.")

    def start(self, context: Context) -> None:
        super().start(context)
        self._warn = WarnOnce()
        self._earlier: dict[Place, tuple[ReconBuffer, Calibrations]] = {}
        self._always_referenced = any(
            isinstance(stage, ReferencePrep) and stage.prepare_ref_always for stage in context.upstream.values()
        )

    def process(self, message: ReconData) -> Iterator[Output]:
        for space, bit in enumerate(message.bits):
            reference, calibrations = self._reference(space, bit)
            if not bit.data.size:
                continue
            require_reconstructable(self._header, space, bit.data.headers)
            reference = reference or cropped(bit.data, keep_centre=True)
            frames = Frames(space, self.encoding_of(space, bit.data), bit.data, reference)
            if not frames.groups:
                raise DataError("the k-space holds no acquired line")
            for problem in shortfalls(bit.data, frames.lines, self.unaliases):
                yield from self._warn(problem)
            yield from self.reconstruct(frames, calibrations, message.waveforms)

    def _reference(self, space: int, bit: ReconBit) -> tuple[ReconBuffer | None, Calibrations]:
        """Calibrations are as large as frames, so they are kept only once a reference has served a second time."""
        place, own = place_of(space, bit), reference_of(bit)
        reference, earlier = own and cropped(own, keep_centre=True), self._earlier.get(place)
        if earlier and (not reference or same_samples(reference.lines, earlier[0].lines)):
            return earlier
        if reference and (is_accelerated(self.encoding_of(space, reference)) or not self._always_referenced):
            self._earlier[place] = reference, Calibrations(keep=True)
        return reference, Calibrations(keep=False)

    @abstractmethod
    def reconstruct(
        self, frames: Frames, calibrations: Calibrations, waveforms: tuple[Waveform, ...]
    ) -> Iterator[Output]:
        """Yield the arrays of one encoding space."""

    def combination(self, frames: Frames, reference: Reference, coils: int | None = None) -> Array:
        """The conjugate coil maps of the first `coils` coils, from the reference under Hann windows."""
        patch = self.coil_map_kernel_size_phase, *[self.coil_map_kernel_size_readout] * 2
        images = smooth_images(reference, coils, shares_the_centre(frames.encoding), frames.shape)
        maps = inati_maps(images, patch)
        return np.conjugate(maps, out=maps)

    def labels(self, frames: Frames) -> Labels:
        return Labels(self._header, frames.space, frames.encoding, frames.buffer, frames.centre_lines)

    def image_array(self, labels: Labels, space: int, images: Array, waveforms: tuple[Waveform, ...]) -> ImageArray:
        if not np.isfinite(images).all():
            raise DataError("the k-space holds NaN or infinite samples")
        return replace(labels.array(images, self.image_series + space + 1), waveforms=waveforms or None)


def images_by_group(frames: Frames, prepare: Callable[[Group], Callable[[Index], Array]]) -> Array:
    """(slice, S, N, z, y, x). `prepare` calibrates for a group, and returns what makes the image of each frame."""
    images = np.zeros((*frames.count, *frames.shape), np.complex64)

    def fill(group: Group) -> None:
        image_of = prepare(group)
        spread(lambda frame: np.copyto(images[frame], image_of(frame)), group.frames)

    spread(fill, frames.groups)
    return images


class Unaliasing(Reconstruction):
    """A reconstruction whose image may be made of the strongest channels alone."""

    downstream_coil_compression: bool = Field(True, description="Combine only the leading channels.")
    downstream_coil_compression_thres: float = Field(
        0.002, description="They end before the first with less than this share of channel 0's energy in the reference."
    )
    downstream_coil_compression_num_modesKept: int = Field(0, ge=0, description="If positive, their number.")

    def combined_coils(self, frames: Frames) -> int:
        reference = frames.reference.lines.frame(frames.groups[0].index)
        if not self.downstream_coil_compression:
            return len(reference)
        if 0 < self.downstream_coil_compression_num_modesKept <= len(reference):
            return self.downstream_coil_compression_num_modesKept
        energies = np.square(np.abs(reference), dtype=np.float64).sum(axis=(1, 2, 3))
        weak = np.flatnonzero(energies[1:] < self.downstream_coil_compression_thres * energies[0])
        return int(weak[0]) + 1 if weak.size else len(reference)

    @staticmethod
    def scale(frames: Frames, acceleration: float) -> float:
        """Puts the image of filled k-space in units of the noise, apart from the g-factor."""
        factor, effective = frames.noise_scale(lattice_only=True)
        return factor / acceleration if effective > 1 else 1.0


class CartesianFFT(Reconstruction):
    """Transform k-space as it is, and combine the coils with maps from the reference."""

    name = "GenericReconCartesianFFTGadget"
    unaliases = False

    def reconstruct(
        self, frames: Frames, calibrations: Calibrations, waveforms: tuple[Waveform, ...]
    ) -> Iterator[Output]:
        yield self._context.jobs.submit(self._worker._arrays, frames, calibrations, waveforms)

    def _arrays(self, frames: Frames, calibrations: Calibrations, waveforms: tuple[Waveform, ...]) -> Message:
        def prepare(group: Group) -> Callable[[Index], Array]:
            key = group.index, frames.shape
            weights = calibrations.get(key, lambda: self.combination(frames, frames.whole_reference(group)))
            return lambda frame: aliased_frame(frames.buffer.lines, frame).weighted(weights)

        return self.image_array(self.labels(frames), frames.space, images_by_group(frames, prepare), waveforms)
