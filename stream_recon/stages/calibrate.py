"""The host of calibrators."""

import functools
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Calibrator, Context, Output, Training
from stream_recon.graph.jobs import Job
from stream_recon.model.errors import DataError, PluginError
from stream_recon.model.feedback import Notes, warn
from stream_recon.model.messages import Calibration, KSpace, Message, Reference, Text
from stream_recon.model.sampling import Lattice
from stream_recon.numerics.reference import can_calibrate, crest, peaks_at_edge
from stream_recon.numerics.sampling import check_whole_readouts, holds_anything, live_coils
from stream_recon.stages.choose import Choose
from stream_recon.stages.chosen_values import ChoiceLog
from stream_recon.stages.hosting import RoutedStage, annotate, warnings_of, with_notes
from stream_recon.stages.relay import Relay, in_background

_NOISE_CREST = 8.0
_SIGNAL_CREST = 40.0
_MIN_CREST_SAMPLES = 32

_crests: weakref.WeakKeyDictionary[Reference, float] = weakref.WeakKeyDictionary()


def _crest_of(reference: Reference) -> float:
    """Remembered, since every frame of a series asks."""
    if reference not in _crests:
        _crests[reference] = crest(reference.data)
    return _crests[reference]


def training_for(kspace: KSpace, method: Calibrator) -> Training:
    check_whole_readouts(kspace.data, kspace.mask)
    reference = kspace.reference
    if reference is None:
        external = kspace.encoding.calibration_mode == "external"
        cause = (
            "its reference belongs to another measurement; supply that with --reference FILE"
            if external
            else "it has no reference (ACS) lines round the k-space centre, and no frames that fill each other's gaps"
        )
        raise DataError(f"{kspace.counters} is {kspace.sampling} and cannot be calibrated: {cause}")
    if len(reference.data) != len(kspace.data):
        raise DataError(f"the reference has {len(reference.data)} coils but {kspace.counters} has {len(kspace.data)}")
    # A block that stays near the centre along every axis is flat even with signal.
    reaches_out = 2 * reference.data.shape[-1] >= kspace.data.shape[-1] >= _MIN_CREST_SAMPLES
    if reaches_out and _crest_of(reference) < _NOISE_CREST and crest(kspace.data[:, kspace.mask]) > _SIGNAL_CREST:
        raise DataError(f"the reference of {kspace.counters} holds only noise, though the frame has signal")
    return Training(reference, kspace.sampling.lattice, kspace if method.needs_kspace else None)


def is_blank(kspace: KSpace) -> bool:
    """Whether the frame and its reference are all zero. Such a slice needs no kernel, and must not end the scan."""
    return kspace.reference is not None and not holds_anything(kspace.reference.data) and not kspace.data.any()


def run_calibrator(method: Calibrator, training: Training) -> Calibration:
    if not (coils := live_coils(training.acs)):
        raise DataError("the reference lines are all zero, so nothing can be calibrated")
    if np.abs(training.acs).max() < np.finfo(np.float32).tiny:
        raise DataError("the reference lines are too small for single precision, so nothing can be calibrated")
    if coils < 2:
        raise DataError("the scan is undersampled but has a single coil with signal, so it cannot be unaliased")
    lattice = training.lattice
    if lattice and method.needs_two_cells and not can_calibrate(training.acs.shape[1:3], lattice):
        needed = " x ".join(str(2 * step + 1) for step in (lattice.ry, lattice.rz) if step > 1)
        raise DataError(f"{training.reference} are too few for {lattice}: it takes at least {needed} lines")
    if peaks_at_edge(training.acs) and _crest_of(training.reference) > _SIGNAL_CREST:
        warn("the signal peaks on the reference's outermost line, so the image is likely to be aliased")
    calibration = method.calibrate(training)
    if not isinstance(calibration, method.produces):
        raise PluginError(
            f"calibrator '{method.name}' must return {method.produces.__name__}, not {type(calibration).__name__}"
        )
    return replace(calibration, counters=training.reference.counters)


@dataclass
class _Started:
    job: Job[tuple[Calibration, Notes]]
    sent: bool = False


class Calibrate(RoutedStage):
    """Run a calibrator as soon as a reference is complete, and attach the result to every frame that shares it.

    Fully sampled frames pass unchanged.
    """

    name = "calibrate"
    takes = (KSpace, Reference)
    makes = (KSpace, Reference, Calibration)
    hosts = Calibrator

    method: Calibrator = Field(description="The calibrator. Its parameters are written beside this one.")
    lag: int = Field(
        0,
        ge=0,
        le=1000,
        description="Calibrate a renewed time-interleaved reference in the background, for use this many frames later.",
    )

    def start(self, context: Context) -> None:
        self._context = context
        self._log = ChoiceLog(context.name, self.method)
        self._started: weakref.WeakKeyDictionary[Reference, dict[Lattice | None, _Started]] = (
            weakref.WeakKeyDictionary()
        )
        self._relay: Relay[tuple[Reference, _Started]] = Relay(self.lag)
        uniform_routes = {stage.uniform for stage in context.upstream.values() if isinstance(stage, Choose)}
        self._starts_early = not self.method.needs_kspace and self.route in {None, *uniform_routes}

    def process(self, message: KSpace | Reference) -> Iterator[Output]:
        if isinstance(message, Reference):
            if self._starts_early and message.lattice and message.lattice.acceleration > 1:
                # Should this guess at the lattice fail, nobody asks for the result.
                self._start(Training(message, message.lattice))
            yield message
        elif self.works_on(message) and not is_blank(message):
            training = training_for(message, self.method)
            if self.lag and not self.method.needs_kspace:
                own = training.reference
                reference, started = self._relay.item_for(
                    message, own, lambda later: (own, self._start(training, later))
                )
                message = replace(message, reference=reference)
            else:
                started = self._start(training)
            first_use, started.sent = not started.sent, True
            yield started.job.then(functools.partial(self._attach, message, first_use))
        else:
            yield message

    def _start(self, training: Training, for_later: bool = False) -> _Started:
        cache = {} if training.kspace else self._started.setdefault(training.reference, {})
        if training.lattice not in cache:
            counters = (training.kspace or training.reference).counters
            work = functools.partial(in_background, run_calibrator) if for_later else run_calibrator
            job = self._context.jobs.submit(with_notes, counters, work, self.method, training)
            cache[training.lattice] = _Started(job)
        return cache[training.lattice]

    def _attach(self, kspace: KSpace, first_use: bool, result: tuple[Calibration, Notes]) -> list[Message]:
        calibration, notes = result
        kspace = annotate(replace(kspace, calibration=calibration), self._context.name, notes, calibration.report)
        if not first_use:
            return [kspace]
        figures = (
            f"{key} {value:.3g}" if isinstance(value, float) else f"{key} {value}"
            for key, value in calibration.report.items()
        )
        summary = Text(f"{self.method.name} on {kspace.reference}, {kspace.counters}: {', '.join(figures)}", "DEBUG")
        chosen = self._log.texts(notes.values, kspace.counters)
        return [*warnings_of(notes, kspace.counters), summary, *chosen, calibration, kspace]
