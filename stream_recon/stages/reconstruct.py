"""The host of reconstructors."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Context, Output, Reconstructor, Stage
from stream_recon.model.arrays import Array
from stream_recon.model.errors import CancelledError, PipelineError, describe
from stream_recon.model.feedback import Notes, taking_notes, warn
from stream_recon.model.messages import Calibration, KSpace, Message, Text
from stream_recon.numerics.sampling import check_whole_readouts
from stream_recon.stages.batches import WarnOnce
from stream_recon.stages.calibrate import Calibrate, is_blank
from stream_recon.stages.chosen_values import ChoiceLog, pinned
from stream_recon.stages.held_out import HELD_OUT_ERROR, HeldOut, held_out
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


def check_filled(method: Reconstructor, kspace: KSpace, filled: Array) -> HeldOut | str:
    """The result, or why there is none: the check must never cost the image."""

    def predict(trial: KSpace) -> Array:
        return checked_array(method.predict_held_out(trial, trial.calibration), trial.data.shape, method)

    if is_blank(kspace):
        return HeldOut()
    # A method that is tied to the frame's size gets a second try.
    for whole in (False, True):
        try:
            with taking_notes():
                return held_out(kspace, filled, predict, whole)
        except CancelledError:
            raise
        except Exception as error:
            problem = describe(error)
    return problem


def reconstruct_frame(method: Reconstructor, kspace: KSpace, check: bool) -> tuple[KSpace, Notes, HeldOut | str | None]:
    filled, notes = with_notes(kspace.counters, run_reconstructor, method, kspace)
    verdict = check_filled(pinned(method, notes.values), kspace, filled) if check else None
    return replace(kspace, data=filled, filled=True), notes, verdict


def require_calibration(method: Reconstructor, route: str | None, upstream: Mapping[str, Stage]) -> None:
    accepts = method.accepts
    if accepts is None:
        return
    needs = f"reconstructor '{method.name}' needs a {accepts.__name__}"
    for name, stage in upstream.items():
        if isinstance(stage, Calibrate) and (stage.route in (None, route) or route is None):
            if issubclass(stage.method.produces, accepts):
                return
            made = stage.method.produces.__name__
            raise PipelineError(f"{needs}, but calibrator '{stage.method.name}' in '{name}' produces a {made}")
        if not isinstance(stage, Calibrate) and any(issubclass(kind, Calibration) for kind in stage.makes):
            return
    raise PipelineError(f"{needs}, but no 'calibrate' stage comes before it")


class FrameReports:
    """Turns what a reconstructor noted, and the verdict on its result, into texts and the frame's meta attributes."""

    def __init__(self, stage: str, method: Reconstructor) -> None:
        self._stage = stage
        self._method = method
        self._log = ChoiceLog(stage, method)
        self._warn = WarnOnce()
        self._aliased_places: set[tuple[int, int]] = set()

    def of(self, kspace: KSpace, notes: Notes, verdict: HeldOut | str | None) -> tuple[list[Message], KSpace]:
        counters = kspace.counters
        texts = [*warnings_of(notes, counters), *self._log.texts(notes.values, counters)]
        if isinstance(verdict, str):
            texts += self._warn(f"'{self._method.name}' could not be checked for aliasing: {verdict}")
        elif verdict:
            kspace = replace(kspace, meta={**kspace.meta, HELD_OUT_ERROR: verdict.error})
            if verdict.warning:
                notes = replace(notes, warnings=[*notes.warnings, verdict.warning])
                # Every image carries the warning, but a long series must not flood the client with it.
                if counters.place not in self._aliased_places:
                    self._aliased_places.add(counters.place)
                    texts.append(Text(f"{counters}: {verdict.warning}", "WARNING"))
        return texts, annotate(kspace, self._stage, notes)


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
        require_calibration(self.method, self.route, upstream)

    def start(self, context: Context) -> None:
        self._context = context
        self._reports = FrameReports(context.name, self.method)

    def process(self, message: KSpace) -> Iterator[Output]:
        if self.works_on(message):
            job = self._context.jobs.submit(reconstruct_frame, self.method, message, self.check_aliasing)
            yield job.then(lambda result: self._report(*result))
        else:
            yield message

    def _report(self, filled: KSpace, notes: Notes, verdict: HeldOut | str | None) -> list[Message]:
        texts, kspace = self._reports.of(filled, notes, verdict)
        return [*texts, kspace]
