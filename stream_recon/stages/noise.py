"""Noise prewhitening."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Message, Noise, Readouts, Text
from stream_recon.model.records import Flag, has_flag
from stream_recon.numerics.linalg import gram, whitening_matrix
from stream_recon.stages.batches import WarnOnce, require_finite, runs

DEFAULT_NOISE_BANDWIDTH = 0.793
# With fewer, the error of the estimated correlations adds more noise than whitening removes.
_MIN_SAMPLES_PER_COIL = 4


def _known(dwell: float) -> bool:
    return bool(np.isfinite(dwell) and dwell > 0)


@dataclass
class _NoisePool:
    """Sums of n n^H and their sample counts, by dwell time (0: unknown)."""

    sums: dict[float, Array] = field(default_factory=dict)
    counts: dict[float, int] = field(default_factory=dict)

    def add(self, readouts: Readouts) -> None:
        # Line by line, so that the rounding does not depend on the batches.
        for header, line in zip(readouts.headers, readouts.data, strict=True):
            dwell = float(header["sample_time_us"]) if _known(header["sample_time_us"]) else 0.0
            samples = line[:, int(header["discard_pre"]) : max(line.shape[1] - int(header["discard_post"]), 0)]
            self.sums[dwell] = self.sums.get(dwell, 0) + gram(samples)
            self.counts[dwell] = self.counts.get(dwell, 0) + samples.shape[1]

    @property
    def samples(self) -> int:
        return sum(self.counts.values())

    def covariance(self, dwell: float, bandwidth: float) -> tuple[Array, bool]:
        """For data of that dwell time, and whether its scale is known.

        Variance goes with 1 / dwell. The receiver's filter takes the share 1 - `bandwidth` out of the noise scan
        at the band's edges, but nothing where the image lies.
        """
        absolute = _known(dwell) and 0.0 not in self.sums
        scaled = [total * (own / dwell / bandwidth if absolute else 1.0) for own, total in self.sums.items()]
        return np.sum(scaled, axis=0) / max(self.samples - 1, 1), absolute


class Prewhiten(Stage):
    """Decorrelate the coils and scale the data to unit noise deviation per real component.

    All noise readouts before the first other readout are pooled. Without any, the data pass unchanged.
    """

    name = "noise"
    takes = (Readouts,)
    makes = (Readouts,)

    whiten: bool = Field(True, description="If false, only measure the covariance, for the stages that can use it.")
    bandwidth: float | None = Field(
        None, gt=0, le=2, description="Relative noise bandwidth of the receiver. By default the header's, or 0.793."
    )

    def start(self, context: Context) -> None:
        self._dependency = context.header.noise_dependency
        self._bandwidth = self.bandwidth or context.header.noise_bandwidth or DEFAULT_NOISE_BANDWIDTH
        self._pools: dict[int, _NoisePool] = {}
        self._whiteners: dict[tuple[int, float], tuple[Array | None, Noise | None]] = {}
        self._warn = WarnOnce()

    def process(self, message: Readouts) -> Iterator[Message]:
        headers = message.headers
        dwells = np.nan_to_num(headers["sample_time_us"])
        for run in runs(message, has_flag(headers, Flag.NOISE), has_flag(headers, Flag.NOT_KSPACE), dwells):
            if has_flag(run.headers, Flag.NOISE)[0]:
                yield from self._pool(run)
            elif has_flag(run.headers, Flag.NOT_KSPACE)[0] and not self._whiteners:
                # A dummy scan or navigator may come before the noise is complete, and must not fix the whitener.
                yield run
            else:
                yield from self._apply(run)

    def finish(self) -> Iterator[Message]:
        if self._pools and not self._whiteners:
            yield Text("the scan holds only noise readouts, so there is no image to make", "WARNING")

    def _pool(self, noise: Readouts) -> Iterator[Message]:
        if self._whiteners:
            yield from self._warn("noise readouts came after the first imaging readout, and were not used")
            return
        require_finite(noise)
        self._pools.setdefault(noise.data.shape[1], _NoisePool()).add(noise)

    def _apply(self, readouts: Readouts) -> Iterator[Message]:
        key = (readouts.data.shape[1], float(np.nan_to_num(readouts.headers["sample_time_us"][0])))
        if key not in self._whiteners:
            self._whiteners[key] = (None, None)
            try:
                yield from self._make_whitener(*key)
            except DataError as reason:
                yield from self._warn(f"{reason}: the data are not whitened and the image is not in SNR units")
        matrix, noise = self._whiteners[key]
        # Bad samples are named by the next stage; they need not raise a warning here.
        with np.errstate(invalid="ignore", over="ignore"):
            data = readouts.data if matrix is None else matrix @ readouts.data
        yield replace(readouts, data=data, noise=noise)

    def _make_whitener(self, coils: int, dwell: float) -> Iterator[Message]:
        if coils not in self._pools:
            if self._pools:
                raise DataError(f"the noise readouts have {min(self._pools)} coils but the data have {coils}")
            if self._dependency:
                raise DataError("the header refers to a separate noise scan, and this scan has no noise readouts")
            return
        pool = self._pools[coils]
        covariance, absolute = pool.covariance(dwell, self._bandwidth)
        if not covariance.any():
            raise DataError("the noise readouts are all zero")
        if pool.samples < _MIN_SAMPLES_PER_COIL * coils:
            covariance = np.diag(covariance.diagonal())
            yield from self._warn(f"{pool.samples} noise samples are too few for {coils} coils: scaling them only")
        if not self.whiten:
            self._whiteners[coils, dwell] = (None, Noise(covariance, absolute=absolute))
            return
        matrix = np.sqrt(2) * whitening_matrix(covariance)
        whitened = matrix @ covariance @ matrix.conj().T
        if (lost := coils - round(whitened.trace().real / 2)) > 0:
            yield from self._warn(f"{lost} of {coils} channels are dead or duplicated in the noise scan, and left out")
        self._whiteners[coils, dwell] = (matrix.astype(np.complex64), Noise(whitened, True, absolute))
