"""The plain Fourier reconstruction of buffers, and noisy replicas of them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pydantic import Field

from stream_recon import (
    Array,
    Context,
    GadgetProperties,
    ImageArray,
    Output,
    PackedLines,
    ReconBuffer,
    ReconData,
    Stage,
    WarnOnce,
)
from stream_recon_gadgets.core.coverage import shortfalls
from stream_recon_gadgets.core.lines import aliased_frame, image_headers
from stream_recon_gadgets.core.scan_kinds import require_reconstructable


def _root_sum_of_squares(lines: PackedLines) -> Array:
    images = np.empty((*lines.shape[:3], 1, *lines.shape[4:]), np.complex64)
    for frame in np.ndindex(lines.shape[:3]):
        images[frame] = aliased_frame(lines, frame).root_sum_of_squares()
    return images


def _central_lines(buffer: ReconBuffer) -> Array:
    """For each frame, the header of the acquired line nearest the k-space centre."""
    _, ky, kz = buffer.sampling["limits"]["centre"].tolist()
    z, y = np.indices(buffer.headers.shape[-2:]).reshape(2, -1)
    lines = buffer.headers.reshape(*buffer.headers.shape[:3], -1)
    distances = np.where(lines["number_of_samples"] > 0, np.hypot(z - kz, y - ky), np.inf)
    return np.take_along_axis(lines, distances.argmin(axis=-1, keepdims=True), axis=-1)[..., 0]


def _reconstruct(buffer: ReconBuffer, first_index: int) -> ImageArray:
    headers = image_headers(_central_lines(buffer), buffer.shape[4:], buffer.sampling["recon_fov"])
    headers["image_index"] = first_index + np.arange(headers.size).reshape(headers.shape)
    return ImageArray(_root_sum_of_squares(buffer.lines), headers)


class SimpleRecon(Stage, GadgetProperties):
    """Inverse FFT and root sum of squares. The reference is ignored, and nothing is cropped or scaled."""

    name = "SimpleReconGadget"
    takes = (ReconData,)
    makes = (ImageArray,)

    def start(self, context: Context) -> None:
        self._context = context
        self._images = 0
        self._warn = WarnOnce()

    def process(self, message: ReconData) -> Iterator[Output]:
        for space, bit in enumerate(message.bits):
            if bit.data.size:
                require_reconstructable(self._context.header, space, bit.data.headers)
                lines = bit.data.headers["number_of_samples"] > 0
                if lines.any():
                    for problem in shortfalls(bit.data, lines, unaliased=False):
                        yield from self._warn(problem)
                yield self._context.jobs.submit(_reconstruct, bit.data, self._images + 1)
                self._images += int(np.prod(bit.data.shape[:3]))


def _with_noise(message: ReconData, seed: tuple[int, int]) -> ReconData:
    random = np.random.default_rng(seed)
    bits = []
    for bit in message.bits:
        noisy = random.standard_normal(2 * bit.data.size, np.float32).view(np.complex64)
        noisy = noisy.reshape(bit.data.shape)
        noisy += bit.data.data
        bits.append(replace(bit, data=replace(bit.data, data=noisy)))
    return replace(message, bits=tuple(bits))


class PseudoReplicator(Stage, GadgetProperties):
    """Follow each ReconData with copies whose data have unit Gaussian noise added to both components."""

    name = "PseudoReplicatorGadget"
    takes = (ReconData,)
    makes = (ReconData,)

    repetitions: int = Field(10, ge=0, description="The number of noisy copies.")

    def start(self, context: Context) -> None:
        self._jobs = context.jobs
        self._originals = 0

    def process(self, message: ReconData) -> Iterator[Output]:
        yield message
        for copy in range(self.repetitions):
            yield self._jobs.submit(_with_noise, message, (self._originals, copy))
        self._originals += 1
