"""Filling and combining in one step, for long series of frames that share a calibration."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Context, Output, Reconstructor, Stage
from stream_recon.graph.jobs import Job
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.feedback import Notes
from stream_recon.model.messages import Image, KSpace, Message
from stream_recon.numerics.aliasing import AliasedFrame
from stream_recon.numerics.coil_weights import reference_weights
from stream_recon.numerics.fourier import resize
from stream_recon.stages.calibrate import is_blank
from stream_recon.stages.frame_images import SeriesScale, image_of
from stream_recon.stages.held_out import HeldOut
from stream_recon.stages.hosting import checked_array, with_notes
from stream_recon.stages.image_grid import ImageGrid
from stream_recon.stages.reconstruct import FrameReports, reconstruct_frame, require_calibration
from stream_recon.stages.relay import Relay, in_background


@dataclass(frozen=True)
class _Weights:
    """`combination` sums a filled frame's coil images, and `unmixing`, if the method has it, an aliased frame's."""

    combination: Array
    unmixing: Array | None = None
    notes: Notes | None = None
    verdict: HeldOut | str | None = None


def _is_bare_lattice(kspace: KSpace) -> bool:
    """Any further line would count twice under unmixing weights."""
    lattice = kspace.sampling.lattice
    return lattice is not None and bool((lattice.coset(*np.nonzero(kspace.mask)) == kspace.sampling.coset).all())


def _weights_for(method: Reconstructor, kspace: KSpace, check: bool) -> _Weights:
    if kspace.reference is None:
        raise DataError(f"unmixing needs reference lines, and {kspace.counters} has none")
    combination = reference_weights(kspace.reference, ImageGrid.of(kspace).transform)
    if not kspace.aliased or is_blank(kspace) or not _is_bare_lattice(kspace):
        return _Weights(combination)
    _, notes, verdict = reconstruct_frame(method, kspace, check)
    unmixing, _ = with_notes(kspace.counters, method.unmixing_weights, kspace, kspace.calibration, combination)
    if unmixing is not None:
        unmixing = checked_array(unmixing, combination.shape, method)
    return _Weights(combination, unmixing, notes, verdict)


def _weighted_sum(kspace: KSpace, weights: Array) -> Array:
    grid = ImageGrid.of(kspace)
    mask = resize(kspace.sampling.region if kspace.filled else kspace.mask, grid.transform[:2])
    kz, ky = (np.argwhere(mask) + np.array(kspace.mask.shape) // 2 - np.array(mask.shape) // 2).T
    lines = resize(kspace.data[:, kz, ky].swapaxes(0, 1), grid.transform[2:])
    return resize(AliasedFrame(lines, np.nonzero(mask), mask.shape).weighted(weights, grid.scale(kspace)), grid.final)


class Unmix(Stage):
    """Make each frame's magnitude image by one weighted sum of its aliased coil images, for real-time series.

    It stands for `reconstruct` and `combine` with `snr-optimal`, and works out its weights once for each calibration.
    Frames with lines off their lattice, and methods without unmixing weights, are filled in k-space as usual.
    """

    name = "unmix"
    takes = (KSpace,)
    makes = (Image,)
    hosts = Reconstructor

    method: Reconstructor = Field(description="The reconstructor. Its parameters are written beside this one.")
    check_aliasing: bool = Field(True, description="As for `reconstruct`, on the first frame of each calibration.")
    lag: int = Field(
        0, ge=0, le=1000, description="Make renewed weights in the background, for use this many frames later."
    )
    series: int = Field(0, ge=0, le=60000, description="Series of the images; each further encoding adds 100.")

    def check(self, upstream: Mapping[str, Stage]) -> None:
        require_calibration(self.method, None, upstream)

    def start(self, context: Context) -> None:
        self._context = context
        self._relay: Relay[Job[_Weights]] = Relay(self.lag)
        self._reports = FrameReports(context.name, self.method)
        self._reported: dict[tuple[int, int], Notes] = {}
        self._scaled = SeriesScale()

    def process(self, message: KSpace) -> Iterator[Output]:
        def start(for_later: bool) -> Job[_Weights]:
            work = functools.partial(in_background, _weights_for) if for_later else _weights_for
            return self._context.jobs.submit(work, self.method, message, self.check_aliasing)

        weights = self._relay.item_for(message, message.calibration or message.reference, start).result()
        message = self._scaled(message)
        if not message.aliased:
            yield self._image(message, weights.combination)
        elif weights.unmixing is not None and weights.notes and _is_bare_lattice(message):
            texts, kspace = self._reports.of(message, weights.notes, weights.verdict)
            if self._reported.get(message.counters.place) is not weights.notes:
                self._reported[message.counters.place] = weights.notes
                yield from texts
            yield self._image(kspace, weights.unmixing)
        else:
            job = self._context.jobs.submit(reconstruct_frame, self.method, message, self.check_aliasing)
            yield job.then(lambda result: self._from_filled(weights.combination, *result))

    def _from_filled(
        self, combination: Array, filled: KSpace, notes: Notes, verdict: HeldOut | str | None
    ) -> list[Message]:
        texts, kspace = self._reports.of(filled, notes, verdict)
        return [*texts, self._image(kspace, combination)]

    def _image(self, kspace: KSpace, weights: Array) -> Image:
        return image_of(kspace, _weighted_sum(kspace, weights), "magnitude", self.series, self._context.name)
