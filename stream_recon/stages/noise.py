"""Noise prewhitening."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.graph.node import Brisk
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError, OutputError
from stream_recon.model.fields import Fields
from stream_recon.model.messages import Message, Noise, Readouts, Text
from stream_recon.model.noise import NoiseMeasurement
from stream_recon.model.records import Flag, carries
from stream_recon.numerics.linalg import whitening_matrix
from stream_recon.numerics.noise_pool import NoisePool, known_dwell
from stream_recon.stages.batches import WarnOnce, part_of, require_finite

DEFAULT_NOISE_BANDWIDTH = 0.793
# With fewer, the error of the estimated correlations adds more noise than whitening removes.
_MIN_SAMPLES_PER_COIL = 4
# Beyond these, whitened samples or the whitener itself would overflow single precision.
_HIGHEST_SNR, _FAINTEST_SIGNAL = 1e12, 1e-20
_TREATED_ALIKE = Fields(Flag.NOT_KSPACE, "sample_time_us")


class Prewhiten(Stage, Brisk):
    """Decorrelate the coils and scale the data to unit noise deviation per real component.

    The noise is that of the earlier scan that the header refers to, if the noise store has it. Otherwise all noise
    readouts before the first other readout are pooled, and stored for later scans. Without either, the data pass
    unchanged.
    """

    name = "noise"
    takes = (Readouts,)
    makes = (Readouts,)

    whiten: bool = Field(True, description="If false, only measure the covariance, for the stages that can use it.")
    bandwidth: float | None = Field(
        None, gt=0, le=2, description="Relative noise bandwidth of the receiver. By default the header's, or 0.793."
    )

    def start(self, context: Context) -> None:
        self._header = context.header
        self._library = context.noise
        self._bandwidth = self.bandwidth or context.header.noise_bandwidth or DEFAULT_NOISE_BANDWIDTH
        self._pool = NoisePool()
        self._whiteners: dict[tuple[int, float], tuple[Array | None, Noise | None]] = {}
        self._warn = WarnOnce()

    def process(self, message: Readouts) -> Iterator[Message]:
        for lines, flags, (dwell,) in _TREATED_ALIKE.runs(message.headers):
            run = part_of(message, lines)
            if carries(flags, Flag.NOISE):
                yield from self._add_noise(run)
            elif flags and not self._whiteners:
                # A dummy scan or navigator may come before the noise is complete, and must not fix the whitener.
                yield run
            else:
                yield from self._apply(run, known_dwell(dwell))

    def finish(self) -> Iterator[Message]:
        if self._pool and not self._whiteners:
            yield from self._store()

    @property
    def whitens(self) -> bool:
        return self.whiten

    def whitening_matrix(self, covariance: Array) -> Array:
        """W with W C W^H = I. A subclass may choose another of the many."""
        return whitening_matrix(covariance)

    def _add_noise(self, noise: Readouts) -> Iterator[Message]:
        if self._whiteners:
            yield from self._warn("noise readouts came after the first imaging readout, and were not used")
        else:
            require_finite(noise)
            self._pool.add(noise)

    def _store(self) -> Iterator[Message]:
        measurement_id, only_noise = self._header.measurement_id, not self._whiteners
        if self._library and measurement_id:
            try:
                self._library.keep(measurement_id, self._pool.measurements(self._header.coil_names))
            except OutputError as error:
                if only_noise:
                    raise
                yield from self._warn(f"the noise was not stored for later scans: {error}")
            else:
                yield Text(f"stored the noise of measurement {measurement_id}", "DEBUG")
        elif only_noise:
            yield from self._warn("the scan holds only noise, which cannot be stored without a measurementID")

    def _apply(self, readouts: Readouts, dwell: float) -> Iterator[Message]:
        key = (readouts.data.shape[1], dwell)
        if key not in self._whiteners:
            self._whiteners[key] = (None, None)
            if self._pool and len(self._whiteners) == 1:
                yield from self._store()
            try:
                yield from self._make_whitener(*key, float(np.abs(readouts.data[:1]).max(initial=_FAINTEST_SIGNAL)))
            except DataError as reason:
                yield from self._warn(f"{reason}: the data are not whitened and the image is not in SNR units")
        matrix, noise = self._whiteners[key]
        # Bad samples are named by the next stage; they need not raise a warning here.
        with np.errstate(invalid="ignore", over="ignore"):
            data = readouts.data if matrix is None else matrix @ readouts.data
        yield Readouts(readouts.headers, data, readouts.trajectory, noise, readouts.flipped)

    def _find_noise(self, coils: int) -> tuple[NoiseMeasurement | None, str]:
        """The measurement to use, and what is wrong with a better source or with all."""
        names, problem = self._header.coil_names, ""
        try:
            earlier = self._library.for_scan(self._header) if self._library else ()
        except DataError as error:
            earlier, problem = (), str(error)
        for measurements in (earlier, self._pool.measurements(names)):
            for measurement in measurements:
                if fitting := measurement.for_coils(coils, names):
                    return fitting, problem
            if measurements:
                counts = " or ".join(str(len(measurement.covariance)) for measurement in measurements)
                problem = f"the noise readouts have {counts} coils, which do not match the {coils} of the data"
        if self._header.noise_dependency and not problem:
            problem = f"the noise scan {self._header.noise_dependency} is not in the noise store"
        return None, problem

    def _make_whitener(self, coils: int, dwell: float, signal: float) -> Iterator[Message]:
        measurement, problem = self._find_noise(coils)
        if measurement is None:
            if problem:
                raise DataError(problem)
            return
        if problem:
            yield from self._warn(f"{problem}: using this scan's own noise readouts")
        # The receiver's filter takes the share 1 - bandwidth out of the noise scan at the band's edges, but nothing
        # where the image lies.
        absolute = bool(dwell and measurement.dwell_us)
        covariance = measurement.covariance * (measurement.dwell_us / dwell / self._bandwidth if absolute else 1.0)
        if not covariance.any():
            raise DataError("the noise readouts are all zero")
        if signal > _HIGHEST_SNR * np.sqrt(covariance.diagonal().real.max()):
            raise DataError("the noise readouts are all but zero beside the signal")
        if measurement.samples < _MIN_SAMPLES_PER_COIL * coils:
            covariance = np.diag(covariance.diagonal())
            yield from self._warn(f"{measurement.samples} noise samples are too few for {coils} coils: only scaling")
        if not self.whitens:
            self._whiteners[coils, dwell] = (None, Noise(covariance, absolute=absolute))
            return
        matrix = np.sqrt(2) * self.whitening_matrix(covariance)
        whitened = matrix @ covariance @ matrix.conj().T
        if (lost := coils - round(whitened.trace().real / 2)) > 0:
            yield from self._warn(f"{lost} of {coils} channels are dead or duplicated in the noise scan, and left out")
        self._whiteners[coils, dwell] = (matrix.astype(np.complex64), Noise(whitened, True, absolute))
