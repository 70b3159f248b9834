"""Noise, SNR and g-factor maps for any pipeline, by running it again on the scan with added noise."""

import math
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy

from stream_recon.api.added_noise import ScanNoise
from stream_recon.api.replica_plans import Repeats
from stream_recon.api.scans import logger, plan_pipeline
from stream_recon.api.sources import Source, noise_store, open_scan
from stream_recon.formats.export.intensity import is_map, values_of, white_level
from stream_recon.graph.loading import DEFAULT_PIPELINE
from stream_recon.graph.plan import Plan
from stream_recon.graph.registry import Plugin
from stream_recon.graph.runner import Run
from stream_recon.model.arrays import Array, Shape
from stream_recon.model.errors import DataError, PipelineError
from stream_recon.model.messages import Image, Message, Scan, Text
from stream_recon.model.noise import NoiseLibrary
from stream_recon.stages.maps import MAP_NAMES, map_images

DEFAULT_REPLICAS = 16
# Of the scan's own noise. A non-linear method then works at nearly its real noise level, not at 1.41 times that.
_AMPLITUDE = 0.25
# Replicas times pooled pixels. That leaves a deviation uncertain by 3.5%.
_WANTED_SAMPLES = 400
_MAX_WINDOW = 11
_OBJECT_LEVEL = 0.15
_ACROSS_EDGE = 0.05


def noise_maps(
    source: Source,
    pipeline: str | Path = DEFAULT_PIPELINE,
    *,
    replicas: int = DEFAULT_REPLICAS,
    seed: int = 0,
    settings: Mapping[str, Any] | None = None,
    plugins: Iterable[Plugin] = (),
    noise_file: str | Path | None = None,
    **options: Any,
) -> list[Image]:
    """The maps "g-factor", "SNR" and "noise" of each magnitude image, named in `meta["Map"]`.

    Fewer `replicas` give a smoother map, since neighbouring pixels are pooled. `options`: see `open_scan`.
    """
    plan, scan = plan_pipeline(pipeline, settings, plugins), open_scan(source, **options)
    maps = []
    for output in replica_maps(plan, scan, noise_store(noise_file, scan), replicas, seed):
        if isinstance(output, Image):
            maps.append(output)
        elif isinstance(output, Text):
            logger.info("%s", output.text)
    return maps


def replica_maps(
    plan: Plan,
    scan: Scan,
    library: NoiseLibrary | None,
    replicas: int,
    seed: int = 0,
    on_progress: Callable[[str, int, int], None] = lambda *_: None,
    executor: Executor | None = None,
) -> Generator[Message, None, None]:
    """The maps, and texts about them. The scan is held in memory."""
    for name, value, least in (("replicas", replicas, 1), ("seed", seed, 0)):
        if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
            raise PipelineError(f"{name} must be a whole number of at least {least}, not {value!r}")
    scan = replace(scan, messages=list(scan.messages))
    noise, repeats = ScanNoise(scan, library), Repeats(plan)
    images = _magnitudes(repeats.plan(), scan, library, executor)
    if not images:
        raise DataError("the pipeline makes no magnitude or complex image of this scan, so there is nothing to map")

    def changes(plan: Plan, scan: Scan) -> list[Array]:
        others = _magnitudes(plan, scan, library, executor)
        if [_identity(image) for image in others] != [_identity(image) for image in images]:
            raise DataError("the pipeline gives other images once noise is added, so they cannot be compared")
        return [np.square(b.data - a.data, dtype=np.float64) for a, b in zip(images, others, strict=True)]

    sums = [np.zeros(image.data.shape) for image in images]
    for done, random in enumerate(np.random.default_rng(seed).spawn(replicas), 1):
        for total, change in zip(sums, changes(repeats.plan(), noise.added(_AMPLITUDE, random)), strict=True):
            total += change / (replicas * _AMPLITUDE**2)
        on_progress("replicas", done, replicas)
    ideals = changes(repeats.plan(raised_by_noise=noise), scan) if repeats.combines else [None] * len(images)
    if noise.estimated:
        yield Text("there is no noise scan, so the maps assume white noise at a level estimated from the data")
    if not repeats.combines:
        yield Text("there is no g-factor map, since the pipeline has no 'combine' stage")
    for image, variance, ideal in zip(images, sums, ideals, strict=True):
        deviation, known = _pooled_root(variance, image.data, replicas), None
        # An image from a branch without a `combine` stage was not raised.
        if ideal is not None and (ideal.any() or not variance.any()):
            known = _pooled_root(ideal, image.data, replicas)
        counted = replace(image, meta={**image.meta, "Replicas": int(replicas)})
        yield from map_images(counted, MAP_NAMES, deviation, known, "replicas", noise.estimated)


def _magnitudes(plan: Plan, scan: Scan, library: NoiseLibrary | None, executor: Executor | None) -> list[Image]:
    outputs = Run(plan, scan, wanted=(Image,), noise=library, executor=executor)
    images = [image for image in outputs if isinstance(image, Image) and not is_map(image)]
    chosen = [image for image in images if image.kind == "magnitude"]
    chosen = chosen or [image for image in images if image.kind == "complex"]
    return [replace(image, data=_real(values_of(image))) for image in chosen]


def _real(values: Array) -> Array:
    return (np.abs(values) if np.iscomplexobj(values) else values).astype(np.float32, copy=False)


def _identity(image: Image) -> tuple[object, ...]:
    return image.series, image.counters, image.data.shape


def _window(shape: Shape, replicas: int) -> list[int]:
    """Widened axis by axis, the readout first, until there are samples enough."""
    window = [1] * len(shape)
    axes = [axis for axis in reversed(range(1, len(shape))) if shape[axis] > 1]
    for axis in axes * (_MAX_WINDOW // 2):
        if replicas * math.prod(window) < _WANTED_SAMPLES:
            window[axis] += 2
    return window


def _pooled_root(variance: Array, pixels: Array, replicas: int) -> Array:
    """Neighbours stand in for replicas, since noise varies slowly: but for the object's edge, where it jumps."""
    window, in_object = _window(variance.shape, replicas), pixels > _OBJECT_LEVEL * white_level([pixels])

    def pooled(side: Array) -> Array:
        weights = np.where(side, 1.0, _ACROSS_EDGE)
        return scipy.ndimage.uniform_filter(variance * weights, window) / scipy.ndimage.uniform_filter(weights, window)

    return np.sqrt(np.where(in_object, pooled(in_object), pooled(~in_object)).clip(0))
