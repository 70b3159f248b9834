"""Reconstructing whole scans, here or on a server."""

import json
import re
from collections.abc import Generator, Iterable, Mapping
from concurrent.futures import Executor
from contextlib import closing
from logging import getLevelName, getLogger
from os import PathLike
from pathlib import Path
from typing import Any, TypeAlias

from numpy.typing import ArrayLike
from pydantic import ValidationError

from stream_recon.formats.arrays import scan_from_arrays
from stream_recon.formats.hdf5_reader import read_scan
from stream_recon.formats.noise_store import NoiseStore
from stream_recon.formats.outputs import open_outputs
from stream_recon.formats.wire import Id, text_message
from stream_recon.graph.loading import DEFAULT_PIPELINE, is_pipeline_file, load_pipeline, read_pipeline_text
from stream_recon.graph.plan import Plan, make_plan
from stream_recon.graph.registry import Plugin, Registry
from stream_recon.graph.runner import Run
from stream_recon.model.errors import DataError, PipelineError
from stream_recon.model.messages import Image, Message, Readouts, Scan, Text
from stream_recon.model.records import Flag, has_flag
from stream_recon.numerics.noise_pool import NoisePool
from stream_recon.server import defaults
from stream_recon.server.client import Exchange, Request
from stream_recon.simulation.protocol import Protocol
from stream_recon.simulation.scanner import Simulation
from stream_recon.stages.batches import require_finite

Source: TypeAlias = "str | PathLike[str] | Scan | ArrayLike"

logger = getLogger("stream_recon")


def open_scan(
    source: Source, *, mask: ArrayLike | None = None, reference: ArrayLike | None = None, noise: ArrayLike | None = None
) -> Scan:
    """A scan from an ISMRMRD file, or from centred k-space (coil, ky, kx) or (coil, kz, ky, kx).

    For arrays only: `mask` marks the acquired (kz, ky) lines, by default those that are not zero; `reference` is a
    separately acquired ACS block; `noise` holds (coil, samples) taken with the data's dwell time.
    """
    if not isinstance(source, str | PathLike | Scan):
        return scan_from_arrays(source, mask, reference, noise)
    if any(array is not None for array in (mask, reference, noise)):
        raise DataError("mask, reference and noise go with arrays; a file or a Scan has its own")
    return source if isinstance(source, Scan) else read_scan(Path(source))


def noise_store(noise_file: str | Path | None = None) -> NoiseStore:
    """The user's store. With a file, the noise readouts in it serve whatever scan is reconstructed."""
    if noise_file is None:
        return NoiseStore()
    scan, pool = read_scan(Path(noise_file)), NoisePool()
    for message in scan.messages:
        if isinstance(message, Readouts) and len(noise := message[has_flag(message.headers, Flag.NOISE)]):
            require_finite(noise)
            pool.add(noise)
    if not pool:
        raise DataError(f"{noise_file} holds no noise readouts")
    return NoiseStore(given=pool.measurements(scan.header.coil_names))


def plan_pipeline(
    pipeline: str | Path = DEFAULT_PIPELINE, settings: Mapping[str, Any] | None = None, plugins: Iterable[Plugin] = ()
) -> Plan:
    """Load and check a pipeline, given by name or path. `settings` are like {"calibrate.weight": 0.01}."""
    registry = Registry(plugins)
    for problem in registry.problems:
        logger.warning("%s", problem)
    return make_plan(load_pipeline(pipeline, registry).with_settings(settings or {}), registry)


def stream(
    source: Source,
    pipeline: str | Path = DEFAULT_PIPELINE,
    *,
    settings: Mapping[str, Any] | None = None,
    plugins: Iterable[Plugin] = (),
    executor: Executor | None = None,
    noise_file: str | Path | None = None,
    **arrays: ArrayLike | None,
) -> Generator[Image, None, None]:
    """Yield each image as soon as it is ready. Texts go to the logger `stream_recon`. `arrays`: see `open_scan`."""
    plan = plan_pipeline(pipeline, settings, plugins)
    return _images(
        iter(
            Run(
                plan,
                open_scan(source, **arrays),
                wanted=(Image, Text),
                executor=executor,
                noise=noise_store(noise_file),
            )
        )
    )


def reconstruct(source: Source, pipeline: str | Path = DEFAULT_PIPELINE, **options: Any) -> list[Image]:
    """All the images of a scan. Takes the options of `stream`."""
    return list(stream(source, pipeline, **options))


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
) -> Generator[Image, None, None]:
    """Like `stream`, but through an MRD server; with `readout_seconds`, at a scanner's pace."""
    request = pipeline_request(pipeline, settings)
    return _images(iter(Exchange(open_scan(source), request, host, port, readout_seconds)))


def _images(outputs: Generator[Message, None, None]) -> Generator[Image, None, None]:
    with closing(outputs):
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


def save(path: str | Path, content: Scan | Iterable[Image], *, overwrite: bool = False) -> None:
    """Write a raw scan or images, in the format that the suffix names. The file appears whole or not at all."""
    header_xml, messages = (content.header.xml, content.messages) if isinstance(content, Scan) else ("", content)
    with open_outputs([Path(path)], header_xml, overwrite=overwrite) as outputs:
        for message in messages:
            outputs.write(message)
        if not outputs.images and not outputs.readouts:
            raise DataError(f"there is nothing to write to {path}")
