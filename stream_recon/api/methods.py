"""Calling one method on plain arrays, without a pipeline.

k-space is a centred array (coil, ky, kx) or (coil, kz, ky, kx) with zeros for the missing lines, or a KSpace from
`numerics.kspace_from_array`, which also takes a mask, a separate reference and the noise. A method is an instance,
or a registered name with its parameters as keywords.
"""

import functools
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from stream_recon.graph.contracts import Calibrator, Combiner, Component, Metric, Reconstructor
from stream_recon.graph.description import StageDescription
from stream_recon.graph.parameters import build_component
from stream_recon.graph.registry import Registry
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError, PipelineError
from stream_recon.model.messages import Calibration, KSpace
from stream_recon.numerics.sampling import check_whole_readouts, kspace_from_array
from stream_recon.numerics.threads import single_threaded_blas
from stream_recon.stages.calibrate import run_calibrator, training_for
from stream_recon.stages.combine import reference_for, run_combiner
from stream_recon.stages.image_grid import ImageGrid
from stream_recon.stages.reconstruct import run_reconstructor

_Method = TypeVar("_Method", bound=Component)


@functools.cache
def _installed() -> Registry:
    return Registry()


def _method(base: type[Component], method: str | _Method, parameters: dict[str, Any]) -> _Method:
    if isinstance(method, str):
        call = StageDescription(method, method, (), place="the call")
        return cast(_Method, build_component(call, _installed().find(base.kind, method), parameters))
    if parameters or not isinstance(method, base):
        raise PipelineError(f"give a {base.kind}'s name and its parameters, or an instance of one alone")
    return method


def _frame(kspace: KSpace | ArrayLike) -> KSpace:
    return kspace if isinstance(kspace, KSpace) else kspace_from_array(kspace)


def _fillable(kspace: KSpace | ArrayLike) -> KSpace:
    frame = _frame(kspace)
    check_whole_readouts(frame.data, frame.mask)
    return frame


def _is_2d_array(kspace: KSpace | ArrayLike) -> bool:
    return not isinstance(kspace, KSpace) and np.ndim(kspace) == 3


@single_threaded_blas()
def calibrate(kspace: KSpace | ArrayLike, method: str | Calibrator = "tikhonov", **parameters: Any) -> Calibration:
    """Run a calibrator on the k-space's reference."""
    calibrator, frame = _method(Calibrator, method, parameters), _fillable(kspace)
    if frame.sampling.kind == "full":
        raise DataError("the k-space is fully sampled, so there is nothing to calibrate for")
    return run_calibrator(calibrator, training_for(frame, calibrator))


@single_threaded_blas()
def fill(
    kspace: KSpace | ArrayLike,
    calibration: Calibration | None = None,
    method: str | Reconstructor = "grappa",
    **parameters: Any,
) -> Array:
    """Run a reconstructor: the k-space, shaped as given, with its missing lines filled."""
    reconstructor, frame = _method(Reconstructor, method, parameters), _fillable(kspace)
    filled = (
        run_reconstructor(reconstructor, replace(frame, calibration=calibration))
        if frame.aliased
        else frame.data.copy()
    )
    return filled[:, 0] if _is_2d_array(kspace) else filled


@single_threaded_blas()
def combine(kspace: KSpace | ArrayLike, method: str | Combiner = "rss", **parameters: Any) -> Array:
    """Transform k-space as it is, gaps and all, and run a combiner: an image (y, x) or (z, y, x)."""
    combiner, frame = _method(Combiner, method, parameters), _frame(kspace)
    prepared = None
    if combiner.needs_reference:
        prepared = combiner.prepare(reference_for(frame, combiner), ImageGrid.of(frame).transform)
    image = run_combiner(combiner, frame, prepared)
    return image[0] if _is_2d_array(kspace) else image


def measure(
    image: ArrayLike, reference: ArrayLike | None = None, method: str | Metric = "nrmse", **parameters: Any
) -> Any:
    """Run a metric on images (y, x) or (z, y, x), or on a mask: a number, or a map shaped like the image."""
    metric = _method(Metric, method, parameters)
    pixels, truth = np.array(image, ndmin=3), None if reference is None else np.array(reference, ndmin=3)
    if truth is None and metric.needs_reference:
        raise DataError(f"metric '{metric.name}' needs a reference image")
    if truth is not None and truth.shape != pixels.shape:
        raise DataError(f"the image is {pixels.shape} but the reference is {truth.shape}")
    result = metric.measure(pixels, truth)
    return np.reshape(result, np.shape(image)) if np.ndim(result) else float(result)
