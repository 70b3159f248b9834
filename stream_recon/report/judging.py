"""Running one pipeline on one sampling, and putting figures on its images."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from stream_recon.api.methods import measure
from stream_recon.api.replica_plans import Repeats
from stream_recon.api.replicas import replica_maps
from stream_recon.graph.runner import ProgressHandler
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError, StreamReconError, describe
from stream_recon.model.messages import Image, Scan, Text
from stream_recon.model.noise import NoiseLibrary
from stream_recon.model.privacy import Redactor
from stream_recon.model.records import Counters
from stream_recon.report.entries import Entry
from stream_recon.report.matching import Alignment, find_alignment, frames_like, gain_onto, object_of
from stream_recon.report.results import Result
from stream_recon.report.running import Stack, run_once, run_warm, stack_of


@dataclass
class Judge:
    """With a `full` scan, `base` is its reference image. Otherwise the first image that succeeds becomes the base."""

    noise: NoiseLibrary
    replicas: int
    seed: int
    redactor: Redactor
    frames: Sequence[Counters]
    on_progress: ProgressHandler
    full: Scan | None = None
    base: Stack | None = None
    base_label: str = ""
    _own: dict[str, Stack | None] = field(default_factory=dict)

    def result(self, entry: Entry, scan: Scan) -> Result:
        settings = self.redactor.value(entry.settings)
        blank = Result(entry.label, entry.name, entry.plan.description.summary, settings)
        try:
            return self._measured(entry, scan, blank)
        except Exception as error:
            # A plugin's images can be odd in any way, and must not cost the other results.
            return replace(blank, error=self.redactor.text(describe(error)))

    def _measured(self, entry: Entry, scan: Scan, blank: Result) -> Result:
        outcome = run_warm(entry.plan, scan, self.noise, self.frames)
        stack, warnings = outcome.stack, outcome.warnings
        if self.base is None:
            self.base, self.base_label = stack, entry.label
        own = self._of_full_scan(entry)
        if own and (own.frames, own.pixels.shape) != (stack.frames, stack.pixels.shape):
            own = None
        # The image of the full scan has no aliasing to mislead.
        alignment = find_alignment(own or stack, self.base)
        if changes := alignment.changes(stack.pixels.shape[1:]):
            warnings.append(f"to match the images of {self.base_label}, these were {', then '.join(changes)}")
        pixels = alignment.apply(stack.pixels)
        gain = gain_onto(pixels, self.base.pixels)
        pixels = pixels * np.float32(gain)
        figures = {"gain": gain, "seconds": outcome.seconds, "cpu_seconds": outcome.cpu_seconds}
        if self.full:
            figures |= _errors(pixels, self.base.pixels)
        if own:
            figures["nrmse_own"] = measure(_planes(stack.pixels), _planes(own.pixels), "nrmse")
        if outcome.held_out_error is not None:
            figures["held_out_error"] = outcome.held_out_error
        g_factor = None
        try:
            g_factor = self._g_factor(entry, scan, alignment, self.base, outcome.notes) if self.replicas else None
        except StreamReconError as error:
            warnings.append(f"no g-factor map: {error}")
        if g_factor is not None and (inside := g_factor[g_factor > 0]).size:
            figures |= {"g_mean": float(inside.mean()), "g_95": float(np.percentile(inside, 95))}
        return replace(
            blank,
            figures=figures,
            chosen=self.redactor.value(outcome.chosen),
            warnings=self.redactor.texts(warnings),
            notes=self.redactor.texts(outcome.notes),
            pixels=pixels,
            g_factor=g_factor,
        )

    def _of_full_scan(self, entry: Entry) -> Stack | None:
        if self.full and entry.label not in self._own:
            self._own[entry.label] = None
            # A pipeline may rightly refuse a fully sampled scan.
            with suppress(StreamReconError):
                self._own[entry.label] = run_once(entry.plan, self.full, self.noise, self.frames).stack
        return self._own.get(entry.label)

    def _g_factor(self, entry: Entry, scan: Scan, alignment: Alignment, base: Stack, notes: list[str]) -> Array | None:
        """Zero outside the object."""
        if not Repeats(entry.plan).combines:
            notes.append("there is no g-factor map, since the pipeline has no 'combine' stage")
            return None
        outputs = list(replica_maps(entry.plan, scan, self.noise, self.replicas, self.seed, self.on_progress))
        notes += [output.text for output in outputs if isinstance(output, Text)]
        maps = [output for output in outputs if isinstance(output, Image) and output.meta["Map"] == "g-factor"]
        if not maps:
            raise DataError("the replicas gave none")
        series = min(image.series for image in maps)
        stack = stack_of((image for image in maps if image.series == series), [])
        pixels = np.nan_to_num(frames_like(stack, base), posinf=0)
        return np.where(object_of(base.pixels), alignment.apply(pixels), 0)


def _planes(pixels: Array) -> Array:
    return pixels.reshape(-1, *pixels.shape[-2:])


def _errors(pixels: Array, reference: Array) -> dict[str, float]:
    figures = {name: measure(_planes(pixels), _planes(reference), name) for name in ("nrmse", "psnr")}
    # SSIM's window must not reach from one frame into the next. An image smaller than that window has no SSIM.
    with suppress(DataError):
        pairs = [pair for pair in zip(pixels, reference, strict=True) if pair[1].any()]
        figures["ssim"] = float(np.mean([measure(*pair, "ssim") for pair in pairs]))
    return figures
