"""The contract that every plugin keeps, as five checks."""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from stream_recon.formats.dump import flatten
from stream_recon.graph.conformance import check_class
from stream_recon.graph.contracts import KINDS, Calibrator, Combiner, Component, Metric, Reconstructor, Stage
from stream_recon.graph.names import unknown
from stream_recon.model.arrays import Array
from stream_recon.model.errors import PluginError, describe
from stream_recon.model.feedback import taking_notes
from stream_recon.model.messages import Scan
from stream_recon.numerics.threads import single_threaded_blas
from stream_recon.testing.methods import CalibratorSubject, CombinerSubject, MetricSubject, ReconstructorSubject
from stream_recon.testing.scans import in_other_units, rebatched, small_scan
from stream_recon.testing.stages import StageSubject
from stream_recon.testing.subject import BreachError, ContractError, Subject, difference

CHECKS = ("shapes", "inputs", "acquired", "scale", "batching")
# Scanners' units differ by as much. Powers of two add no rounding of their own.
_SCALES = (2.0**-20, 2.0**20)
_BATCH_LINES = (1, 7, 1 << 20)
_COPY_ADVICE = "other branches and frames share what it is given, so work on a copy"


def check_contract(
    plugin: Component,
    scan: Scan | None = None,
    *,
    after: str | None = None,
    partner: Component | None = None,
    skip: Iterable[str] = (),
    tolerance: float = 1e-4,
) -> None:
    """Raise ContractError, with what to mend, unless this instance passes all the `CHECKS` that are not in `skip`.

    `scan` is by default `small_scan(slices=2)`. `after` is for a stage, as in `run_stage`. A calibrator's `partner`
    is a reconstructor, and the other way round; by default an installed one that fits. `tolerance` is relative.
    """
    if not isinstance(plugin, KINDS):
        raise PluginError(f"check_contract takes an instance of a plugin class, such as Tikhonov(), not {plugin!r:.80}")
    check_class(type(plugin))
    skipped = {skip} if isinstance(skip, str) else set(skip)
    if strange := sorted(skipped - set(CHECKS)):
        raise PluginError(unknown("check", strange[0], CHECKS))
    scan = scan or small_scan(slices=2)
    title = f"{plugin.kind} '{plugin.name}'"
    # What a method warns of is no breach, even where warnings fail tests.
    with single_threaded_blas(), taking_notes():
        trial = _Trial(plugin, _subject(plugin, after, partner), replace(scan, messages=list(scan.messages)), tolerance)
        try:
            trial.run()
        except Exception as error:
            if "read-only" in str(error):
                raise ContractError(title, {"inputs": f"it writes into a read-only array; {_COPY_ADVICE}"}) from error
            raise ContractError(title, {"shapes": _finding(error)}) from error
        failures = dict(trial.failures(name for name in CHECKS if name not in skipped))
    if failures:
        cause = next((error for error in failures.values() if not isinstance(error, BreachError)), None)
        raise ContractError(title, {name: _finding(error) for name, error in failures.items()}) from cause


def _finding(error: Exception) -> str:
    return str(error) if isinstance(error, BreachError) else f"it raised {describe(error)}"


def _subject(plugin: Component, after: str | None, partner: Component | None) -> Subject:
    if isinstance(plugin, Stage):
        return StageSubject(plugin, after)
    if isinstance(plugin, Calibrator):
        return CalibratorSubject(plugin, partner)
    if isinstance(plugin, Reconstructor):
        return ReconstructorSubject(plugin, partner)
    if isinstance(plugin, Combiner):
        return CombinerSubject(plugin)
    assert isinstance(plugin, Metric)
    return MetricSubject(plugin)


def _fingerprint(value: Any) -> tuple[str, list[bytes]]:
    arrays: list[Array] = []
    return repr(flatten(value, arrays)), [hashlib.sha256(array.tobytes()).digest() for array in arrays]


class _Trial:
    """Each check is the method of its name, and compares with the one plain run."""

    def __init__(self, plugin: Component, subject: Subject, scan: Scan, tolerance: float) -> None:
        self._plugin, self._subject, self._scan, self._tolerance = plugin, subject, scan, tolerance
        self._inputs = subject.inputs(scan)
        self._untouched = _fingerprint(self._inputs)

    def run(self) -> None:
        self._result = self._subject.call(self._plugin.model_copy(deep=True), self._inputs)

    def failures(self, names: Iterable[str]) -> Iterator[tuple[str, Exception]]:
        for name in names:
            try:
                getattr(self, name)()
            except Exception as error:
                yield name, error
                if name in ("shapes", "inputs"):
                    return  # the others would compare with a spoilt run

    def _values(self, scan: Scan, plugin: Component | None = None) -> list[Array]:
        inputs = self._subject.inputs(scan)
        return self._subject.values(inputs, self._subject.call(plugin or self._plugin.model_copy(deep=True), inputs))

    def shapes(self) -> None:
        self._subject.check_form(self._inputs, self._result)

    def inputs(self) -> None:
        if _fingerprint(self._inputs) != self._untouched:
            raise BreachError(f"it changed an array or a dictionary of its input; {_COPY_ADVICE}")

    def acquired(self) -> None:
        for frame, filled in self._subject.filled(self._inputs, self._result):
            # Line by line, since the outer ones are too weak to show in a sum.
            lines = [list(data[:, frame.mask].swapaxes(0, 1)) for data in (filled, frame.data)]
            if (change := difference(*lines)) > self._tolerance:
                raise BreachError(
                    f"it changes an acquired line by {change:.2g} of its size; end with "
                    "`filled[:, kspace.mask] = kspace.data[:, kspace.mask]`"
                )

    def scale(self) -> None:
        expected = self._values(in_other_units(self._scan, 1))
        for factor in _SCALES:
            values = self._values(in_other_units(self._scan, factor))
            change = 0.0 if len(values) == len(expected) else np.inf
            for value, wanted in zip(values, expected, strict=False):
                undone = (value.astype(np.complex128) / factor**power for power in self._subject.scale_powers)
                change = max(change, min(difference([candidate], [wanted]) for candidate in undone))
            if change > self._tolerance:
                raise BreachError(
                    f"with the data times {factor:.0e}, the result is off by {change:.2g} of its size; make every "
                    "threshold, ridge and epsilon relative to the data or to `numerics.noise_deviation`"
                )

    def batching(self) -> None:
        expected = self._subject.values(self._inputs, self._result)
        if isinstance(self._plugin, Stage):
            for lines in _BATCH_LINES:
                if difference(self._values(rebatched(self._scan, lines)), expected) > self._tolerance:
                    raise BreachError(
                        f"its output differs when readouts come in batches of up to {lines}; let nothing depend on "
                        "where a batch ends, on an earlier run or on unseeded random numbers"
                    )
            return
        # A method's host does the batching, and hands it frames in any order.
        used = self._plugin.model_copy(deep=True)
        self._values(in_other_units(self._scan, 3), used)
        if difference(self._values(self._scan, used), expected) > self._tolerance:
            raise BreachError(
                "its result differs once it has seen another frame; keep no state between calls, and seed any "
                "random numbers"
            )
