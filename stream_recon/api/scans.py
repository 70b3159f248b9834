"""Reconstructing whole scans, here or on a server."""

import json
import re
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from logging import getLevelName, getLogger
from pathlib import Path
from typing import Any

from numpy.typing import ArrayLike
from pydantic import ValidationError

from stream_recon.api.choice import PipelineChoice
from stream_recon.api.sources import Source, noise_store, open_scan
from stream_recon.api.truncation import Salvage
from stream_recon.formats.inputs.recording import FileScan, TruncatedError
from stream_recon.formats.outputs import open_outputs
from stream_recon.formats.wire import Id, text_message
from stream_recon.graph.cluster import open_executor
from stream_recon.graph.fallback import with_fallback
from stream_recon.graph.loading import DEFAULT_PIPELINE, is_pipeline_file, read_pipeline_text
from stream_recon.graph.plan import Plan
from stream_recon.graph.registry import Plugin
from stream_recon.graph.runner import Run
from stream_recon.model.errors import ClusterError, DataError, PipelineError
from stream_recon.model.header import ScanHeader
from stream_recon.model.messages import Image, Message, Scan, Text
from stream_recon.server import defaults
from stream_recon.server.client import Exchange, Request
from stream_recon.server.tls import Tls
from stream_recon.simulation.protocol import Protocol
from stream_recon.simulation.scanner import Simulation
from stream_recon.stages.memory import Budget

logger = getLogger("stream_recon")


def plan_pipeline(
    pipeline: str | Path = DEFAULT_PIPELINE,
    settings: Mapping[str, Any] | None = None,
    plugins: Iterable[Plugin] = (),
    fallback: str | Path | None = None,
) -> Plan:
    """Load and check a pipeline, given by name or path. `settings` are like {"calibrate.weight": 0.01}.

    `fallback` takes over if a stage fails, unless the pipeline names one of its own.
    """
    return PipelineChoice(pipeline, settings, plugins, fallback).own


def stream(
    source: Source,
    pipeline: str | Path | None = None,
    *,
    settings: Mapping[str, Any] | None = None,
    plugins: Iterable[Plugin] = (),
    executor: Executor | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    memory: str | int | None = None,
    noise_file: str | Path | None = None,
    fallback: str | Path | None = None,
    **options: Any,
) -> Generator[Image, None, None]:
    """Yield each image as soon as it is ready. Texts go to the logger `stream_recon`. `options`: see `open_scan`.

    Without a `pipeline`, a recording gets the one that its client asked for, and any other scan `auto`.
    Jobs run on threads, on the Dask cluster of `scheduler`, on `workers` new processes, or on `executor`.
    A scan that needs more than `memory` (bytes, or like '8G'; by default most of the machine's) is refused.
    An input that is cut short gives its complete images, and then raises TruncatedError.
    """
    if executor and (scheduler is not None or workers is not None):
        raise ClusterError("give either an executor, or a scheduler or workers")
    plugins = list(plugins)
    choice = PipelineChoice(pipeline, settings, plugins, fallback)
    choice.check([source])
    scan = open_scan(source, **options)
    plan, noise = choice.plan_for(scan, logger.info), noise_store(noise_file, scan)
    budget = Budget(memory)

    def outputs(chosen: Plan, whole: Scan) -> Generator[Message, None, None]:
        with budget.admit(whole, chosen) as admitted, open_executor(scheduler, workers, plugins) as cluster:
            yield from Run(chosen, admitted, wanted=(Image, Text), executor=cluster or executor, noise=noise)

    return _images(scan, lambda whole: with_fallback(plan, whole, outputs))


def reconstruct(source: Source, pipeline: str | Path | None = None, **options: Any) -> list[Image]:
    """All the images of a scan. Takes the options of `stream`. A TruncatedError has the complete `images`."""
    images: list[Image] = []
    try:
        for image in stream(source, pipeline, **options):
            images.append(image)
    except TruncatedError as error:
        error.images = images
        raise
    return images


def pipeline_request(pipeline: str | Path, settings: Mapping[str, Any] | None = None) -> Request:
    """A name is left to the server, and a local file goes as text. Settings follow as FIRE's JSON message."""
    overrides = None
    if settings:
        if bare := [key for key in settings if "." not in key]:
            raise PipelineError(f"setting {bare[0]}: write it as stage.parameter")
        overrides = text_message(Id.TEXT, json.dumps({"version": "1.1.0", "parameters": settings}, default=str))
    if is_pipeline_file(pipeline):
        # The text goes as UTF-8, whatever an XML declaration says.
        text = re.sub(r"^<\?xml[^>]*\?>", '<?xml version="1.0"?>', read_pipeline_text(Path(pipeline)))
        return Request(text_message(Id.PIPELINE_TEXT, text), overrides)
    return Request(text_message(Id.PIPELINE_NAME, str(pipeline)), overrides)


def send(
    source: Source,
    pipeline: str | Path = DEFAULT_PIPELINE,
    *,
    host: str = defaults.HOST,
    port: int = defaults.PORT,
    settings: Mapping[str, Any] | None = None,
    readout_seconds: float = 0.0,
    tls: Tls | None = None,
    **options: Any,
) -> Generator[Image, None, None]:
    """Like `stream`, but through an MRD server; with `readout_seconds`, at a scanner's pace."""
    request = pipeline_request(pipeline, settings)
    return _images(
        open_scan(source, **options), lambda whole: iter(Exchange(whole, request, host, port, readout_seconds, tls=tls))
    )


def _images(scan: FileScan, start: Callable[[Scan], Generator[Message, None, None]]) -> Generator[Image, None, None]:
    for note in scan.notes:
        logger.info("%s", note)
    salvage = Salvage(scan)
    with salvage.reporting(), closing(start(salvage.scan)) as outputs:
        for output in outputs:
            if isinstance(output, Image):
                yield output
            elif isinstance(output, Text):
                logger.log(getLevelName(output.level), "%s", output.text)


def simulate(kspace: ArrayLike | None = None, **settings: Any) -> Simulation:
    """A simulated scan of a phantom, or of fully sampled `kspace`. `settings` are the fields of `Protocol`."""
    try:
        return Simulation(Protocol(**settings), kspace)
    except ValidationError as error:
        problem = error.errors()[0]
        raise DataError(": ".join(["cannot simulate that", *map(str, problem["loc"]), problem["msg"]])) from error


def save(
    path: str | Path,
    content: Scan | Iterable[Image],
    *,
    overwrite: bool = False,
    format: str | None = None,
    header: ScanHeader | None = None,
) -> None:
    """Write a raw scan or images, in `format` or the one that the suffix names. It appears whole or not at all.

    `header` is that of the images' scan, from which DICOM takes the patient and the protocol.
    """
    header, messages = (content.header, content.messages) if isinstance(content, Scan) else (header, content)
    with open_outputs([Path(path)], header.xml if header else "", overwrite=overwrite, format=format) as outputs:
        for message in messages:
            outputs.write(message)
        if not outputs.images and not outputs.readouts:
            raise DataError(f"there is nothing to write to {path}")
