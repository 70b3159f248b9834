"""Partial Fourier and asymmetric echo."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Context, Output, Stage
from stream_recon.model.feedback import checkpoint
from stream_recon.model.messages import KSpace, Message
from stream_recon.numerics.fourier import resize
from stream_recon.numerics.partial_fourier import PartialKSpace, symmetric_reaches
from stream_recon.numerics.reference import bounding_box
from stream_recon.numerics.threads import map_blocks
from stream_recon.stages.batches import WarnOnce
from stream_recon.stages.image_grid import ImageGrid

_MIN_REACH = 3


def _sampled(kspace: KSpace) -> tuple[slice, ...]:
    return *bounding_box(kspace.sampling.region), kspace.sampling.readout


def _complete(kspace: KSpace, iterations: int) -> list[Message]:
    partial = PartialKSpace(kspace.sampling.region, _sampled(kspace), kspace.data.shape[-1])
    data = np.empty_like(kspace.data)
    for coil, completed in enumerate(map_blocks(lambda known: partial.complete(known, iterations), kspace.data)):
        checkpoint(coil, len(data))
        data[coil] = completed
    # A sample that also stands for its opposite brings its noise twice.
    weights = resize(partial.weights, ImageGrid.of(kspace).transform)
    noise = kspace.noise and kspace.noise.scaled(float(np.square(weights[weights > 0]).mean()))
    return [replace(kspace, data=data, noise=noise)]


def _peak_is_inside(kspace: KSpace, reaches: dict[int, int]) -> bool:
    magnitude = sum(np.abs(coil) for coil in kspace.data)
    shape = kspace.data.shape[1:]
    peak = np.unravel_index(np.argmax(magnitude), shape)
    return all(abs(peak[axis] - shape[axis] // 2) <= reach / 2 for axis, reach in reaches.items())


class PartialFourier(Stage):
    """Estimate the side of k-space that partial Fourier or an asymmetric echo left out, coil by coil.

    Frames with both sides, and aliased ones, pass unchanged.
    """

    name = "partial-fourier"
    takes = (KSpace,)
    makes = (KSpace,)

    fill: Literal["zero-fill", "homodyne", "pocs"] = Field(
        "zero-fill",
        description="zero-fill leaves k-space as it is, which blurs. homodyne and pocs are sharper if the phase is "
        "smooth, and worse if not; homodyne also replaces the image's phase by that.",
    )
    rounds: int = Field(4, ge=1, le=1000, description="Rounds of POCS.")

    def start(self, context: Context) -> None:
        self._jobs = context.jobs
        self._warn = WarnOnce()

    def process(self, message: KSpace) -> Iterator[Output]:
        reaches = symmetric_reaches(message.data.shape[1:], _sampled(message))
        if not reaches or message.aliased:
            yield message
            return
        method = self.fill
        if method != "zero-fill" and (min(reaches.values()) < _MIN_REACH or not _peak_is_inside(message, reaches)):
            method = "zero-fill"
            yield from self._warn(f"too little of k-space is symmetric about the echo for {self.fill}: zero-filling")
        message = replace(message, meta={**message.meta, "PartialFourier": method})
        if method == "zero-fill":
            yield message
        else:
            yield self._jobs.submit(_complete, message, self.rounds if method == "pocs" else 0)
