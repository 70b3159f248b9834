"""Gadgets that change the length of readouts."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stream_recon import Context, DataError, Flag, GadgetProperties, Readouts, Stage, has_flag, runs
from stream_recon.numerics import crop_fov

# Fields of view are rounded in the header, which must not cost a sample.
_RATIO_TOLERANCE = 1e-5


class AsymmetricEchoAdjustRO(Stage, GadgetProperties):
    """Zero-fill an asymmetric echo to the encoded length. The zeros are counted as discarded samples."""

    name = "AsymmetricEchoAdjustROGadget"
    takes = (Readouts,)
    makes = (Readouts,)

    def start(self, context: Context) -> None:
        self._header = context.header

    def process(self, message: Readouts) -> Iterator[Readouts]:
        headers = message.headers
        for run in runs(
            message, has_flag(headers, Flag.NOISE), headers["center_sample"], headers["encoding_space_ref"]
        ):
            yield run if has_flag(run.headers, Flag.NOISE)[0] else self._filled(run)

    def _filled(self, readouts: Readouts) -> Readouts:
        samples, centre = readouts.data.shape[-1], int(readouts.headers["center_sample"][0])
        if 2 * centre == samples or centre >= samples:
            return readouts
        length = self._header.encoding(int(readouts.headers["encoding_space_ref"][0])).encoded.matrix[2]
        if samples >= length:
            return readouts
        fill = (length - samples, 0) if 2 * centre < samples else (0, length - samples)
        headers = readouts.headers.copy()
        headers["number_of_samples"], headers["center_sample"] = length, length // 2
        headers["discard_pre"], headers["discard_post"] = fill
        trajectory = None if readouts.trajectory is None else np.pad(readouts.trajectory, ((0, 0), fill, (0, 0)))
        data = np.zeros((*readouts.data.shape[:2], length), np.complex64)
        data[..., fill[0] : fill[0] + samples] = readouts.data
        return replace(readouts, headers=headers, data=data, trajectory=trajectory)


class RemoveROOversampling(Stage, GadgetProperties):
    """Crop every readout to the first encoding's reconstructed field of view."""

    name = "RemoveROOversamplingGadget"
    takes = (Readouts,)
    makes = (Readouts,)

    def start(self, context: Context) -> None:
        self._header = context.header

    def process(self, message: Readouts) -> Iterator[Readouts]:
        encoding, samples = self._header.encoding(0), message.data.shape[-1]
        share = encoding.recon.fov_mm[2] / encoding.encoded.fov_mm[2] * (1 + _RATIO_TOLERANCE)
        length = int(samples * share)
        if length >= samples:
            yield message
            return
        if not length:
            raise DataError(f"nothing is left of a readout of {samples} samples within the reconstructed field of view")
        headers = message.headers.copy()
        headers["number_of_samples"] = length
        for name in ("center_sample", "discard_pre", "discard_post"):
            headers[name] = headers[name] * share
        headers["center_sample"][message.headers["center_sample"] == samples // 2] = length // 2
        kept = np.arange(length) * samples // length
        trajectory = None if message.trajectory is None else message.trajectory[:, kept]
        # Bad samples are named where the lines are sorted.
        with np.errstate(invalid="ignore", over="ignore"):
            data = crop_fov(message.data, length)
        yield replace(message, headers=headers, data=data, trajectory=trajectory)
