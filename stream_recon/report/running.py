"""One reconstruction: its magnitude images, what it said, and the time it took."""

import sys
import time
from collections import defaultdict
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_recon.formats.export.intensity import is_map, values_of
from stream_recon.graph.plan import Plan
from stream_recon.graph.runner import Run
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Image, Scan, Text
from stream_recon.model.noise import NoiseLibrary
from stream_recon.model.records import Counters


@dataclass(frozen=True)
class Stack:
    """`pixels` (frame, z, y, x) are magnitudes, in the order of `frames`. `fov_mm` is zero where it is unknown."""

    frames: tuple[Counters, ...]
    pixels: Array
    fov_mm: tuple[float, ...]


@dataclass(frozen=True)
class Outcome:
    """`chosen` has, for each `stage.name` that was recorded, its value in each image."""

    stack: Stack
    chosen: dict[str, list[Any]]
    held_out_error: float | None
    warnings: list[str]
    notes: list[str]
    seconds: float
    cpu_seconds: float


def run_warm(plan: Plan, scan: Scan, noise: NoiseLibrary, frames: Sequence[Counters]) -> Outcome:
    """A run that had to import anything is repeated, so that the time is the reconstruction's alone."""
    modules = len(sys.modules)
    outcome = run_once(plan, scan, noise, frames)
    return outcome if len(sys.modules) == modules else run_once(plan, scan, noise, frames)


def run_once(plan: Plan, scan: Scan, noise: NoiseLibrary, frames: Sequence[Counters]) -> Outcome:
    """`frames` are the scan's, in the order acquired, if they are known."""
    images: list[Image] = []
    said: dict[str, list[str]] = defaultdict(list)
    began, began_cpu = time.perf_counter(), time.process_time()
    with closing(iter(Run(plan, scan, wanted=(Image, Text), noise=noise))) as outputs:
        for output in outputs:
            if isinstance(output, Image):
                images.append(output)
            elif isinstance(output, Text):
                if output.level == "ERROR":
                    raise DataError(output.text)
                said[output.level].append(output.text)
    seconds, cpu_seconds = time.perf_counter() - began, time.process_time() - began_cpu
    images = _main_series([image for image in images if not is_map(image)], said["INFO"])
    images = sorted(_with_counters(images, frames, said["INFO"]), key=lambda image: image.counters)
    stack = stack_of(images, said["INFO"])
    if not np.isfinite(stack.pixels).all():
        raise DataError("its images hold NaN or infinite values")
    if not stack.pixels.any():
        raise DataError("every pixel is zero. A pipeline that ends in integers needs a noise scan or a suitable scale")
    attached = dict.fromkeys(str(text) for image in images for text in np.ravel(image.meta.get("Warnings", [])))
    warnings = said["WARNING"] + [text for text in attached if not any(text in sent for sent in said["WARNING"])]
    held_out = [float(image.meta["HeldOutError"]) for image in images if "HeldOutError" in image.meta]
    mean_held_out = float(np.mean(held_out)) if held_out else None
    return Outcome(stack, _chosen(images, plan), mean_held_out, warnings, said["INFO"], seconds, cpu_seconds)


def _main_series(images: list[Image], notes: list[str]) -> list[Image]:
    usable = [image for image in images if image.kind in ("magnitude", "complex")]
    if not usable:
        raise DataError("it gave no magnitude or complex image")
    series = min(image.series for image in usable)
    if any(image.series != series for image in images):
        notes.append(f"of its several series, {series} is compared")
    return [image for image in usable if image.series == series]


def _with_counters(images: list[Image], frames: Sequence[Counters], notes: list[str]) -> list[Image]:
    """Gadgetron's real-time chains give their images no counter but the slice."""
    places = [sorted(counters.place for counters in side) for side in (frames, [image.counters for image in images])]
    if places[0] != places[1] or len({image.counters for image in images}) == len(images):
        return images
    notes.append("its images do not tell their frames apart, and are taken to come in the order acquired")
    pairs = zip(
        sorted(images, key=lambda image: image.counters.place), sorted(frames, key=lambda at: at.place), strict=True
    )
    return [image.with_header(**dict(zip(Counters._fields[1:], at[1:], strict=True))) for image, at in pairs]


def stack_of(images: Iterable[Image], notes: list[str]) -> Stack:
    frames: dict[Counters, list[Array]] = defaultdict(list)
    for image in images:
        magnitude = np.abs(values_of(image)).astype(np.float32)
        if len(magnitude) > 1:
            notes.append("its channels are combined by root sum of squares")
        frames[image.counters].append(np.hypot.reduce(magnitude))
        fov = image.header["field_of_view"][::-1].astype(float)
    if len({pixels.shape for repeats in frames.values() for pixels in repeats}) > 1:
        raise DataError("the images of its series differ in size")
    if any(len(repeats) > 1 for repeats in frames.values()):
        notes.append("its several images of one frame are averaged")
    order = tuple(sorted(frames))
    pixels = np.stack([np.mean(frames[counters], axis=0) for counters in order])
    return Stack(order, pixels, tuple(np.where(np.isfinite(fov) & (fov > 0), fov, 0).tolist()))


def _chosen(images: list[Image], plan: Plan) -> dict[str, list[Any]]:
    """Only what stages recorded under their names: other attributes may identify the patient."""
    prefixes = tuple(f"{planned.name}." for planned in plan.stages)
    keys = dict.fromkeys(key for image in images for key in image.meta if key.startswith(prefixes))
    return {key: [image.meta.get(key) for image in images] for key in keys}
