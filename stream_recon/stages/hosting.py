"""What the stages that host a method have in common."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Component, Stage
from stream_recon.graph.names import unknown
from stream_recon.model.arrays import Array, Shape
from stream_recon.model.errors import DataError, PipelineError, PluginError
from stream_recon.model.feedback import Notes, taking_notes
from stream_recon.model.messages import KSpace, Message, Text
from stream_recon.model.records import Counters
from stream_recon.stages.choose import Choose

_T = TypeVar("_T")


class RoutedStage(Stage):
    """Works on undersampled frames; on those of one route only, if that is set."""

    route: str | None = Field(None, description="Work only on the frames that a `choose` stage gave this route.")

    def check(self, upstream: Mapping[str, Stage]) -> None:
        routes = {route for stage in upstream.values() if isinstance(stage, Choose) for route in stage.routes}
        if self.route and self.route not in routes:
            raise PipelineError(f"no 'choose' stage before it gives this route: {unknown('route', self.route, routes)}")

    def works_on(self, kspace: KSpace) -> bool:
        return kspace.sampling.kind != "full" and self.route in (None, kspace.route)


def with_notes(counters: Counters, function: Callable[..., _T], *arguments: Any) -> tuple[_T, Notes]:
    """Call a method, collecting what it warns of and records. Its complaints about the data get the frame's name."""
    try:
        with taking_notes() as notes:
            return function(*arguments), notes
    except DataError as error:
        raise DataError(f"{counters}: {error}") from error


def annotate(kspace: KSpace, stage: str, notes: Notes, values: Mapping[str, Any] | None = None) -> KSpace:
    """Put the notes among the meta attributes that the frame's image will carry."""
    meta = {**kspace.meta, **{f"{stage}.{key}": value for key, value in {**(values or {}), **notes.values}.items()}}
    if notes.warnings:
        meta["Warnings"] = [*meta.get("Warnings", []), *notes.warnings]
    return replace(kspace, meta=meta)


def warnings_of(notes: Notes, counters: Counters) -> list[Message]:
    return [Text(f"{counters}: {warning}", "WARNING") for warning in notes.warnings]


def checked_array(result: object, shape: Shape, method: Component) -> Array:
    if not isinstance(result, np.ndarray) or result.shape != shape:
        got = f"the shape {result.shape}" if isinstance(result, np.ndarray) else type(result).__name__
        raise PluginError(f"{method.kind} '{method.name}' must return an array of shape {shape}, not {got}")
    # The energy is one quick pass without a mask. Only if it overflows must each value be looked at.
    if not (np.isfinite(np.vdot(result, result)) or np.isfinite(result).all()):
        raise PluginError(f"{method.kind} '{method.name}' returned NaN or infinite values")
    return result
