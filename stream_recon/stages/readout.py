"""Bringing every readout onto one centred kx grid."""

from collections.abc import Iterator

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.model.errors import DataError
from stream_recon.model.header import Encoding
from stream_recon.model.messages import Message, Readouts, Text
from stream_recon.model.records import Flag, has_flag
from stream_recon.numerics.fourier import crop_fov, resize
from stream_recon.stages.batches import WarnOnce, require_finite, runs

_LAYOUT_FIELDS = ("encoding_space_ref", "center_sample", "discard_pre", "discard_post")
_PRESCAN_MODES = ("separate", "external")
# A line this much longer than the encoded matrix is taken to be oversampled without the header saying so.
_UNDECLARED_OVERSAMPLING = 1.5


def require_cartesian(encoding: Encoding) -> None:
    if encoding.trajectory == "epi" or "EPI" in encoding.trajectory_name:
        raise DataError("this is an EPI scan, which stream-recon cannot reconstruct")
    if encoding.trajectory != "cartesian":
        raise DataError(f"the trajectory is {encoding.trajectory!r}; stream-recon reconstructs only Cartesian scans")
    if encoding.multiband_factor > 1:
        raise DataError("this is a simultaneous multi-slice scan, which stream-recon cannot reconstruct")


class PrepareReadouts(Stage):
    """Flip reversed lines, drop discarded samples, centre the echo and remove readout oversampling.

    Navigators, phase correction and other readouts that are not k-space are dropped. Afterwards `discard_pre` and
    `discard_post` count the zeros that stand for samples never acquired.
    """

    name = "readout"
    takes = (Readouts,)
    makes = (Readouts,)

    remove_oversampling: bool = Field(True, description="Crop to the field of view now, instead of in the image.")

    def start(self, context: Context) -> None:
        self._header = context.header
        self._dropped = 0
        self._warn = WarnOnce()

    def process(self, message: Readouts) -> Iterator[Message]:
        headers = message.headers
        roles = [has_flag(headers, flag) for flag in (Flag.NOT_KSPACE, Flag.REVERSED)]
        if any(encoding.calibration_mode in _PRESCAN_MODES for encoding in self._header.encodings):
            roles.append(has_flag(headers, Flag.CALIBRATION_ONLY))
        for run in runs(message, *roles, *(headers[name] for name in _LAYOUT_FIELDS)):
            if has_flag(run.headers, Flag.NOT_KSPACE)[0]:
                self._dropped += len(run)
            else:
                require_finite(run)
                yield from self._prepare(run)

    def finish(self) -> Iterator[Message]:
        if self._dropped:
            yield Text(f"left out {self._dropped} readouts that are not k-space, such as navigators", "DEBUG")

    def _prepare(self, readouts: Readouts) -> Iterator[Message]:
        index, centre, pre, post = (int(readouts.headers[name][0]) for name in _LAYOUT_FIELDS)
        encoding = self._header.encoding(index)
        require_cartesian(encoding)
        data, samples = readouts.data, readouts.data.shape[-1]
        if pre + post >= samples:
            raise DataError(f"a readout of {samples} samples discards {pre} + {post}, which leaves none")
        centre_given = max(pre, 1) <= centre < samples - post
        if has_flag(readouts.headers, Flag.REVERSED)[0]:
            # Offset k becomes -1 - k, so an even symmetric line keeps its centre.
            data, centre, pre, post = data[..., ::-1], samples - centre, post, pre
        data = data[..., pre : samples - post]
        kept = data.shape[-1]
        centre = centre - pre if centre_given else kept // 2

        length = encoding.encoded.matrix[2]
        wanted = round(length * encoding.recon.fov_mm[2] / encoding.encoded.fov_mm[2])
        prescan = encoding.calibration_mode in _PRESCAN_MODES and has_flag(readouts.headers, Flag.CALIBRATION_ONLY)[0]
        if samples == wanted <= length / _UNDECLARED_OVERSAMPLING and centre == kept // 2 and not prescan:
            # Padding such a line would stretch the image. A prescan may really have fewer samples.
            yield from self._warn(f"readouts have {samples} samples, not {length}: taken as no longer oversampled")
            length = wanted
        if kept >= _UNDECLARED_OVERSAMPLING * length:
            yield from self._warn(f"readouts have {kept} samples for a matrix of {length}: taken as oversampling")
            length = kept
        start = length // 2 - centre
        start, stop = max(start, 0), min(start + kept, length)
        data = resize(data, (length,), (centre,))

        if self.remove_oversampling and 0 < wanted < length:
            data = crop_fov(data, wanted)
            start, stop = start * wanted // length, -(-stop * wanted // length)
            length = wanted

        headers = readouts.headers.copy()
        headers["flags"] &= ~np.uint64(Flag.REVERSED)
        headers["number_of_samples"], headers["center_sample"] = length, length // 2
        headers["discard_pre"], headers["discard_post"] = start, length - stop
        headers["trajectory_dimensions"] = 0
        yield Readouts(headers, data, noise=readouts.noise)
