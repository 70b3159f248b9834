"""Collecting readouts into buckets."""

from collections import defaultdict
from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from stream_recon import Array, Bucket, Context, Flag, GadgetProperties, Readouts, Stage, Waveform, has_flag, runs
from stream_recon_gadgets.core.lines import ANY_CASE, counter, only_calibrates
from stream_recon_gadgets.core.repetitions import Repetitions, goes_unnoticed

Dimension = Annotated[
    Literal[
        "none",
        "kspace_encode_step_1",
        "kspace_encode_step_2",
        "average",
        "slice",
        "contrast",
        "phase",
        "repetition",
        "set",
        "segment",
        "user_0",
        "user_1",
        "user_2",
        "user_3",
        "user_4",
        "user_5",
        "user_6",
        "user_7",
        "n_acquisitions",
    ],
    ANY_CASE,
]


def _chosen(readouts: Readouts, wanted: Array) -> list[Readouts]:
    if wanted.all():
        return [readouts]
    return [readouts[wanted]] if wanted.any() else []


class AcquisitionAccumulateTrigger(Stage, GadgetProperties):
    """Hold readouts and waveforms until a counter changes or the scan ends, and pass them on as buckets."""

    name = "AcquisitionAccumulateTriggerGadget"
    takes = (Readouts, Waveform)
    makes = (Bucket,)

    trigger_dimension: Dimension = Field("none", description="The counter whose change sends the buckets.")
    sorting_dimension: Dimension = Field("none", description="Each value of this counter has a bucket of its own.")
    n_acquisitions_before_trigger: int = Field(40, ge=0, description="For n_acquisitions: lines in the first trigger.")
    n_acquisitions_before_ongoing_trigger: int = Field(40, ge=0, description="For n_acquisitions: lines in later ones.")
    send_finished_repetitions: bool = Field(
        True,
        description="Without a trigger or sorting, send each finished repetition if only stock gadgets follow. "
        "The images are the same. Gadgetron lacks this property, and holds the whole scan.",
    )

    def start(self, context: Context) -> None:
        early = self.send_finished_repetitions and self.trigger_dimension == self.sorting_dimension == "none"
        self._repetitions = Repetitions(context.header.encoding(0)) if early and goes_unnoticed(context) else None
        self._held: defaultdict[int, tuple[list[Readouts], list[Readouts]]] = defaultdict(lambda: ([], []))
        self._waveforms: list[Waveform] = []
        self._value = 0
        self._due = max(self.n_acquisitions_before_trigger, 1)

    def process(self, message: Readouts | Waveform) -> Iterator[Bucket]:
        if isinstance(message, Waveform):
            self._waveforms.append(message)
            return
        trigger = self._by_count if self.trigger_dimension == "n_acquisitions" else self._by_counter
        for readouts in _chosen(message, ~has_flag(message.headers, Flag.NOISE)):
            yield from self._by_repetition(readouts, self._repetitions) if self._repetitions else trigger(readouts)

    def finish(self) -> Iterator[Bucket]:
        for value in sorted(self._held):
            data, reference = self._held.pop(value)
            waveforms, self._waveforms = tuple(self._waveforms), []
            yield Bucket(tuple(data), tuple(reference), waveforms)

    def _by_counter(self, readouts: Readouts) -> Iterator[Bucket]:
        for run in runs(readouts, counter(readouts.headers, self.trigger_dimension)):
            value = int(counter(run.headers, self.trigger_dimension)[0])
            if value != self._value:
                self._value = value
                yield from self.finish()
            self._hold(run)

    def _by_repetition(self, readouts: Readouts, repetitions: Repetitions) -> Iterator[Bucket]:
        headers = readouts.headers
        for run in runs(readouts, counter(headers, "repetition"), has_flag(headers, Flag.NOT_KSPACE)):
            if not has_flag(run.headers, Flag.NOT_KSPACE)[0] and repetitions.finished_before(run.headers):
                yield from self.finish()
            self._hold(run)

    def _by_count(self, readouts: Readouts) -> Iterator[Bucket]:
        while len(readouts):
            taken, readouts = readouts[: self._due], readouts[self._due :]
            self._hold(taken)
            self._due -= len(taken)
            if not self._due:
                self._due = max(self.n_acquisitions_before_ongoing_trigger, 1)
                yield from self.finish()

    def _hold(self, readouts: Readouts) -> None:
        values = counter(readouts.headers, self.sorting_dimension)
        imaging = ~(only_calibrates(readouts.headers) | has_flag(readouts.headers, Flag.PHASE_CORRECTION))
        calibration = has_flag(readouts.headers, Flag.CALIBRATION)
        for value in np.unique(values).tolist():
            data, reference = self._held[value]
            data += _chosen(readouts, imaging & (values == value))
            reference += _chosen(readouts, calibration & (values == value))
