"""The host of reconstructors."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Context, Output, Reconstructor, Stage
from stream_recon.model.arrays import Array
from stream_recon.model.errors import PipelineError
from stream_recon.model.feedback import warn
from stream_recon.model.messages import Calibration, KSpace, Message
from stream_recon.numerics.sampling import check_whole_readouts
from stream_recon.stages.calibrate import Calibrate, is_blank
from stream_recon.stages.hosting import RoutedStage, annotate, checked_array, warnings_of, with_notes


def run_reconstructor(method: Reconstructor, kspace: KSpace) -> Array:
    if is_blank(kspace):
        warn("all samples are zero, so the image is blank")
        return kspace.data.copy()
    check_whole_readouts(kspace.data, kspace.mask)
    if method.accepts and not isinstance(kspace.calibration, method.accepts):
        given = type(kspace.calibration).__name__ if kspace.calibration else "no calibration"
        raise PipelineError(f"reconstructor '{method.name}' needs a {method.accepts.__name__}, but got {given}")
    filled = checked_array(method.reconstruct(kspace, kspace.calibration), kspace.data.shape, method)
    return filled.astype(np.complex64, copy=False)


def _reconstruct_frame(method: Reconstructor, kspace: KSpace, stage: str) -> list[Message]:
    filled, notes = with_notes(kspace.counters, run_reconstructor, method, kspace)
    result = annotate(replace(kspace, data=filled, filled=True), stage, notes)
    return [*warnings_of(notes, kspace.counters), result]


class Reconstruct(RoutedStage):
    """Run a reconstructor on each undersampled frame, several frames at a time.

    Fully sampled frames pass unchanged.
    """

    name = "reconstruct"
    takes = (KSpace,)
    makes = (KSpace,)
    hosts = Reconstructor

    method: Reconstructor = Field(description="The reconstructor. Its parameters are written beside this one.")
    check_aliasing: bool = Field(
        True, description="Predict held-out acquired lines, record the error, and warn if it points to aliasing."
    )

    def check(self, upstream: Mapping[str, Stage]) -> None:
        super().check(upstream)
        accepts = self.method.accepts
        if accepts is None:
            return
        needs = f"reconstructor '{self.method.name}' needs a {accepts.__name__}"
        for name, stage in upstream.items():
            if isinstance(stage, Calibrate) and (stage.route in (None, self.route) or self.route is None):
                if issubclass(stage.method.produces, accepts):
                    return
                made = stage.method.produces.__name__
                raise PipelineError(f"{needs}, but calibrator '{stage.method.name}' in '{name}' produces a {made}")
            if not isinstance(stage, Calibrate) and any(issubclass(kind, Calibration) for kind in stage.makes):
                return
        raise PipelineError(f"{needs}, but no 'calibrate' stage comes before it")

    def start(self, context: Context) -> None:
        self._context = context

    def process(self, message: KSpace) -> Iterator[Output]:
        if self.works_on(message):
            yield self._context.jobs.submit(_reconstruct_frame, self.method, message, self._context.name)
        else:
            yield message
