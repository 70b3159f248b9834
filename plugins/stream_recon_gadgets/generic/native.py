"""Our own calibrators and reconstructors in the place of a generic reconstruction gadget."""

import functools
from collections.abc import Iterator, Mapping

import numpy as np
from pydantic import Field

from stream_recon import (
    Array,
    Context,
    DataError,
    KSpace,
    Output,
    PipelineError,
    Reference,
    Stage,
    Subchain,
    Text,
    Waveform,
)
from stream_recon_gadgets.generic.buffers import span_of
from stream_recon_gadgets.generic.frames import Frames, Group, Index
from stream_recon_gadgets.generic.reconstruction import Unaliasing, weighted_image
from stream_recon_gadgets.generic.reuse import Calibrations

_SAME_SAMPLES = 1e-4


class NativeReconstruction(Unaliasing):
    """Fill each frame of Gadgetron's sorted k-space with native stages, and send images as its GRAPPA gadget would."""

    name = "recon-data"
    hosts = Stage

    methods: tuple[Stage, ...] = Field((), description="The k-space stages, written as in a pipeline.")
    send_out_gfactor: bool = Field(False, description="Only gives a warning that this map is left out.")
    send_out_snr_map: bool = Field(False, description="Only gives a warning that this map is left out.")

    def check(self, upstream: Mapping[str, Stage]) -> None:
        for stage in self.methods:
            if KSpace not in stage.takes or KSpace not in stage.makes:
                raise PipelineError(f"it can host only stages from k-space to k-space, and '{stage.name}' is none")
        Subchain.check(self.methods)

    def start(self, context: Context) -> None:
        super().start(context)
        self._stages = Subchain(self.methods, context)

    def reconstruct(
        self, frames: Frames, calibrations: Calibrations, waveforms: tuple[Waveform, ...]
    ) -> Iterator[Output]:
        if self.send_out_gfactor or self.send_out_snr_map:
            yield from self._warn(
                "the g-factor and SNR maps are left out, since only GenericReconCartesianGrappaGadget makes them"
            )
        # The stages wait for jobs of their own, so they are driven from here and not from a job.
        images = np.zeros((*frames.count, *frames.shape), np.complex64)
        coils, scale = self.combined_coils(frames), np.float32(self.scale(frames, _acceleration(frames)))
        for group in frames.groups:
            key = group.index, frames.shape
            reference = calibrations.get((*key, "block"), functools.partial(frames.dense_reference, group, False))
            for_maps = frames.dense_reference(group)
            submit = functools.partial(self._context.jobs.submit, self._worker.combination, frames)
            weights = calibrations.get(key, functools.partial(submit, for_maps, coils))
            for frame in group.frames:
                outputs = list(self._stages.push(_kspace(frames, group, frame, reference)))
                yield from (output for output in outputs if isinstance(output, Text))
                filled = _filled([output for output in outputs if isinstance(output, KSpace)])
                if filled.reference and filled.reference is not reference and frame == group.frames[0]:
                    # A stage has changed the coils.
                    weights = submit(filled.reference, coils)
                images[frame] = weighted_image(filled.data, weights.result()) * scale
        yield self.image_array(self.labels(frames), frames.space, images, waveforms)

    def finish(self) -> Iterator[Output]:
        return (output for output in self._stages.finish() if isinstance(output, Text))


def _acceleration(frames: Frames) -> float:
    sampling = frames.sampling(frames.groups[0].frames[0])
    return sampling.lattice.acceleration if sampling.lattice else float(sampling.region.sum() / sampling.mask.sum())


def _filled(results: list[KSpace]) -> KSpace:
    if len(results) != 1:
        raise PipelineError(f"the hosted stages must return each frame at once, but made {len(results)} of one")
    if results[0].aliased:
        raise DataError(f"{results[0].counters} is {results[0].sampling}, and no stage has filled its missing lines")
    return results[0]


def _kspace(frames: Frames, group: Group, frame: Index, reference: Reference) -> KSpace:
    data, lines = frames.buffer.lines.frame(frame), frames.lines[frame]
    block = frames.reference.lines.frame(group.index)
    if box := _embedded_box(frames, frame, data, block):
        lines = lines.copy()
        added = block.any(axis=(0, 3)) & ~lines[box]
        data[:, box[0], box[1], frames.readout][:, added] = block[:, added]
        lines[box] |= added
    counters, centre_line = frames.counters(frame), np.asarray(frames.centre_lines[frame])
    return KSpace(data, frames.sampling_of(lines), frames.encoding, counters, centre_line, reference=reference)


def _embedded_box(frames: Frames, frame: Index, data: Array, block: Array) -> tuple[slice, slice] | None:
    """Where the reference lies in the frame, if it is this frame's own: a mean over contrasts, say, is not."""
    placed = frames.reference.headers["number_of_samples"] > 0
    if frames.sampling(frame).kind == "full" or placed.shape[-2:] != frames.shape[:2] or not placed.any():
        return None
    box = span_of(placed)
    own = data[:, box[0], box[1], frames.readout]
    if own.shape != block.shape:
        return None
    both = frames.lines[frame][box] & block.any(axis=(0, 3))
    difference = np.abs(own[:, both] - block[:, both]).max(initial=0)
    return box if both.any() and difference <= _SAME_SAMPLES * np.abs(block).max() else None
