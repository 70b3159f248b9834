"""Doing before the port opens what would otherwise fall into the first scan."""

import functools
import importlib
from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from stream_recon.formats.arrays import batches, make_headers, noise_readouts
from stream_recon.formats.header_reader import parse_header
from stream_recon.formats.wire import encode
from stream_recon.graph.contracts import Component
from stream_recon.graph.loading import DEFAULT_PIPELINE, load_named_pipeline
from stream_recon.graph.plan import Plan, make_plan
from stream_recon.graph.registry import Registry
from stream_recon.graph.runner import Run
from stream_recon.model.errors import StreamReconError
from stream_recon.model.messages import Image, Readouts, Scan
from stream_recon.model.records import Flag
from stream_recon.numerics.fourier import fft
from stream_recon.server.logs import logger

# An operator's own pipelines are never given made-up data.
_REHEARSED = (DEFAULT_PIPELINE, "grappa-sparse", "Generic_Cartesian_Grappa.xml")
# What other shipped pipelines, or other kinds of scan, load on first use.
_FURTHER_LIBRARIES = ("scipy.ndimage",)
_SIZE, _COILS = 32, 4
_SPACE = (
    "<matrixSize><x>{0}</x><y>{1}</y><z>1</z></matrixSize><fieldOfView_mm><x>{0}</x><y>{1}</y><z>1</z></fieldOfView_mm>"
)
# Written out, since the simulator's header would cost the import of `ismrmrd`.
_HEADER = f"""<ismrmrdHeader><encoding>
<encodedSpace>{_SPACE.format(2 * _SIZE, _SIZE)}</encodedSpace><reconSpace>{_SPACE.format(_SIZE, _SIZE)}</reconSpace>
<encodingLimits/><trajectory>cartesian</trajectory>
<parallelImaging><accelerationFactor>
<kspace_encoding_step_1>2</kspace_encoding_step_1><kspace_encoding_step_2>1</kspace_encoding_step_2>
</accelerationFactor><calibrationMode>embedded</calibrationMode></parallelImaging>
</encoding></ismrmrdHeader>"""
_rehearsed: list[Plan] = []


@functools.cache
def rehearse() -> None:
    """Reconstruct a tiny scan: that imports the libraries, and starts BLAS and the threads that scans share."""
    registry = Registry()
    _build_models(Component)
    for library in _FURTHER_LIBRARIES:
        importlib.import_module(library)
    for name in _REHEARSED:
        try:
            _reconstruct(plan := make_plan(load_named_pipeline(name, registry), registry))
            _rehearsed.append(plan)
        except StreamReconError as error:
            logger.warning("the first scan may be slow, since %s failed on a made-up one: %s", name, error)


def rehearse_after_fork() -> None:
    """A forked process copies each page that it first writes to, and Python writes to every object that it uses."""
    for plan in _rehearsed[:1]:
        _reconstruct(plan)


def _reconstruct(plan: Plan) -> None:
    for image in Run(plan, Scan(parse_header(_HEADER.encode()), list(_readouts())), wanted=(Image,)):
        encode(image)


def _build_models(base: type[Component]) -> None:
    """Also those that no pipeline names, because only another method uses them."""
    for component in base.__subclasses__():
        with suppress(Exception):  # the registry reports a class that cannot be built
            component.model_rebuild(raise_errors=False)
        _build_models(component)


def _readouts() -> Iterator[Readouts]:
    """A disc, seen by coils that differ in a phase ramp, at R = 2 with embedded reference lines."""
    rng = np.random.default_rng(0)

    def noise(*shape: int) -> np.ndarray:
        return 0.01 * rng.standard_normal((*shape[:-1], 2 * shape[-1]), np.float32).view(np.complex64)

    y, x = np.ogrid[-1 : 1 : _SIZE * 1j, -2 : 2 : 2j * _SIZE]
    images = np.array([[(np.hypot(x, y) < 0.7) * np.exp(1j * coil * y)] for coil in range(_COILS)], np.complex64)
    lines = np.arange(_SIZE)
    imaging, reference = lines % 2 == 0, abs(lines - _SIZE // 2) <= _SIZE // 4
    flags = np.where(imaging, Flag.CALIBRATION_AND_IMAGING, Flag.CALIBRATION_ONLY) * reference
    acquired = imaging | reference
    headers = make_headers(np.argwhere(acquired[np.newaxis]), _COILS, 2 * _SIZE, flags[acquired].astype(np.uint64))
    yield from noise_readouts(noise(_COILS, 256))
    yield from batches(fft(images) + noise(*images.shape), headers)
