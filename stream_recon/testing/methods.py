"""The four kinds of method as subjects of the contract checks. Each works on the last frame of the scan."""

import numbers
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from stream_recon.api import methods
from stream_recon.graph.contracts import Calibrator, Combiner, Component, Metric, Reconstructor
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError, PluginError
from stream_recon.model.messages import KSpace, Scan
from stream_recon.stages.calibrate import training_for
from stream_recon.stages.combine import reference_for
from stream_recon.stages.image_grid import ImageGrid
from stream_recon.testing.scans import frames_of, installed
from stream_recon.testing.subject import BreachError, Subject, difference, require_array

_USUAL_PARTNERS = ("tikhonov", "grappa")
_ROUNDING = 1e-4


def _partner_for(method: Calibrator | Reconstructor) -> Any:
    kind = "reconstructor" if isinstance(method, Calibrator) else "calibrator"
    candidates = installed().components(kind)
    for name in sorted(candidates, key=lambda name: name not in _USUAL_PARTNERS):
        pair: dict[str, Any] = {kind: candidates[name], method.kind: method}
        if issubclass(pair["calibrator"].produces, pair["reconstructor"].accepts or ()):
            return candidates[name]()
    raise PluginError(f"no installed {kind} fits {method.kind} '{method.name}'; give one as `partner`")


def _undersampled(scan: Scan) -> KSpace:
    frame = frames_of(scan)[-1]
    if not frame.aliased:
        raise DataError("calibrators and reconstructors must be checked on an undersampled scan")
    return frame


def _filled(frame: KSpace) -> KSpace:
    return replace(frame, data=methods.fill(frame, methods.calibrate(frame)), filled=True) if frame.aliased else frame


class CalibratorSubject(Subject):
    """A calibration is judged by the k-space that a reconstructor makes of it."""

    def __init__(self, method: Calibrator, partner: Component | None) -> None:
        self._method, self._partner = method, partner or _partner_for(method)

    def inputs(self, scan: Scan) -> KSpace:
        return _undersampled(scan)

    def call(self, plugin: Calibrator, inputs: KSpace) -> Any:
        return plugin.calibrate(training_for(inputs, plugin))

    def check_form(self, inputs: KSpace, result: Any) -> None:
        if not isinstance(result, self._method.produces):
            wanted = self._method.produces.__name__
            raise BreachError(f"`calibrate` returned {type(result).__name__}; return the {wanted} that it `produces`")

    def values(self, inputs: KSpace, result: Any) -> list[Array]:
        partner: Any = self._partner
        return [methods.fill(inputs, result, partner)[:, inputs.sampling.missing]]


class ReconstructorSubject(Subject):
    def __init__(self, method: Reconstructor, partner: Component | None) -> None:
        self._partner: Any = partner or (method.accepts and _partner_for(method))

    def inputs(self, scan: Scan) -> KSpace:
        frame = _undersampled(scan)
        return replace(frame, calibration=methods.calibrate(frame, self._partner)) if self._partner else frame

    def call(self, plugin: Reconstructor, inputs: KSpace) -> Any:
        return plugin.reconstruct(inputs, inputs.calibration)

    def check_form(self, inputs: KSpace, result: Any) -> None:
        require_array(result, inputs.data.shape, "the result of `reconstruct`", np.complex64)
        if not result[:, inputs.sampling.missing].any():
            raise BreachError("the lines in `kspace.sampling.missing` are still zero; fill them")

    def values(self, inputs: KSpace, result: Any) -> list[Array]:
        # The acquired centre holds nearly all the energy, and would hide what happens to the estimates.
        return [result[:, inputs.sampling.missing], result[:, inputs.mask]]

    def filled(self, inputs: KSpace, result: Any) -> Iterable[tuple[KSpace, Array]]:
        return [(inputs, result)]


class CombinerSubject(Subject):
    def __init__(self, method: Combiner) -> None:
        self._method = method

    def inputs(self, scan: Scan) -> tuple[KSpace, Array]:
        frame = _filled(frames_of(scan)[-1])
        return frame, ImageGrid.of(frame).coil_images(frame)

    def call(self, plugin: Combiner, inputs: tuple[KSpace, Array]) -> Any:
        frame, images = inputs
        prepared = plugin.prepare(reference_for(frame, plugin), images.shape[1:]) if plugin.needs_reference else None
        return plugin.combine(images, prepared), plugin.combine_kspace(frame.data, images.shape[1:], prepared)

    def check_form(self, inputs: tuple[KSpace, Array], result: Any) -> None:
        (image, shortcut), shape = result, inputs[1].shape[1:]
        require_array(image, shape, "the result of `combine`", np.complex64, np.float32)
        if self._method.keeps_phase and not np.iscomplexobj(image):
            raise BreachError("`combine` returned a real image; set `keeps_phase = False`")
        if shortcut is not None:
            require_array(shortcut, shape, "the result of `combine_kspace`", np.complex64, np.float32)
            if difference([shortcut], [image]) > _ROUNDING:
                raise BreachError("`combine_kspace` must give the image that `combine` gives, or None")

    def values(self, inputs: Any, result: Any) -> list[Array]:
        return [result[0]]


class MetricSubject(Subject):
    """Measures the zero-filled image against GRAPPA's."""

    scale_powers = (0, 1, 2)

    def __init__(self, method: Metric) -> None:
        self._method = method

    def inputs(self, scan: Scan) -> tuple[Array, Array | None]:
        frame = frames_of(scan)[-1]
        image = frame.mask[frame.sampling.region] if self._method.of_sampling else methods.combine(frame)
        return image, methods.combine(_filled(frame)) if self._method.needs_reference else None

    def call(self, plugin: Metric, inputs: tuple[Array, Array | None]) -> Any:
        return plugin.measure(*inputs)

    def check_form(self, inputs: tuple[Array, Array | None], result: Any) -> None:
        if np.ndim(result):
            require_array(result, inputs[0].shape, "the map from `measure`", np.float32, np.float64)
        elif not isinstance(result, numbers.Real) or np.isnan(float(result)):
            raise BreachError(f"`measure` returned {result!r:.80}; return a real number, or a map like the image")
