"""A scan with more of its own noise."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_recon.api.survey import survey
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.messages import KSpace, Message, Noise, Readouts, Scan
from stream_recon.model.noise import NoiseLibrary
from stream_recon.model.records import Flag, has_flag
from stream_recon.numerics.noise_level import noise_deviation
from stream_recon.stages.batches import runs
from stream_recon.stages.buffering.stage import Buffer
from stream_recon.stages.noise import Prewhiten
from stream_recon.stages.readout import PrepareReadouts

# Of the largest sample. Less would be lost in the rounding of single precision.
_LEAST_DEVIATION = 1e-6


class ScanNoise:
    """The noise in a scan's raw readouts: the noise scan's, else white noise at the level of the first frame."""

    def __init__(self, scan: Scan, library: NoiseLibrary | None) -> None:
        self._scan = scan
        self._library = library

    def _labelled(self) -> Iterator[Message]:
        """The messages, the readouts of k-space with the noise that the `noise` stage finds for them."""
        meter = survey([Prewhiten(whiten=False)], self._scan.header, self._library)
        for message in self._scan.messages:
            if not isinstance(message, Readouts):
                yield message
                continue
            for run in runs(message, has_flag(message.headers, Flag.NOISE)):
                labelled = [output for output in meter.push(run) if isinstance(output, Readouts)]
                yield from labelled or [run]

    @functools.cached_property
    def estimated(self) -> bool:
        return not any(isinstance(message, Readouts) and message.noise for message in self._labelled())

    @functools.cached_property
    def _first_frame(self) -> KSpace:
        """Without a noise scan its `noise` starts as a deviation of 1, and so shows what averaging did."""
        sorter = survey([PrepareReadouts(), Buffer()], self._scan.header)

        def outputs() -> Iterator[Message]:
            for message in self._labelled():
                if isinstance(message, Readouts):
                    yield from sorter.push(replace(message, noise=message.noise or _white(message, 1.0)))
            yield from sorter.finish()

        for output in outputs():
            if isinstance(output, KSpace) and output.data.any():
                return output
        raise DataError("the scan has no noise readouts, and no frame from which to estimate its noise")

    @functools.cached_property
    def _estimate(self) -> float:
        frame = self._first_frame
        deviation = max(noise_deviation(replace(frame, noise=None)), _LEAST_DEVIATION * np.abs(frame.data).max())
        return float(deviation / noise_deviation(frame))

    def in_frame(self, kspace: KSpace) -> Array:
        """The covariance of the noise in a frame's acquired samples."""
        if kspace.noise:
            return kspace.noise.covariance
        first, coils = self._first_frame.noise, len(kspace.data)
        assert first is not None
        covariance = first.covariance if len(first.covariance) == coils else 2 * first.deviation**2 * np.eye(coils)
        return covariance * (self._estimate**2 if self.estimated else 1.0)

    def added(self, amplitude: float, random: np.random.Generator) -> Scan:
        """The scan with `amplitude` times its noise added to all but the noise readouts."""

        def messages() -> Iterator[Message]:
            for message in self._labelled():
                if isinstance(message, Readouts) and not has_flag(message.headers, Flag.NOISE).any():
                    noise = _white(message, self._estimate) if self.estimated else message.noise
                    data = _noisier(message.data, noise.scaled(amplitude**2), random) if noise else message.data
                    yield replace(message, data=data, noise=None)
                else:
                    yield message

        return replace(self._scan, messages=messages())


def _white(readouts: Readouts, deviation: float) -> Noise:
    return Noise(2 * deviation**2 * np.eye(readouts.data.shape[1]))


def _noisier(data: Array, noise: Noise, random: np.random.Generator) -> Array:
    variances, modes = np.linalg.eigh(noise.covariance / 2)
    colouring = (modes * np.sqrt(variances.clip(0))).astype(np.complex64)
    white = random.standard_normal((*data.shape, 2), np.float32).view(np.complex64)[..., 0]
    # Dead coils and padding stay zero.
    measured = data.any(axis=1, keepdims=True) & data.any(axis=2, keepdims=True)
    return data + (colouring @ white) * measured
