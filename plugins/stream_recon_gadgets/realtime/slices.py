"""Collecting the readouts of a slice into a frame, and the frame's aliased coil images."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stream_recon import (
    Array,
    Context,
    DataError,
    Encoding,
    Flag,
    GadgetProperties,
    Message,
    Output,
    Readouts,
    Stage,
    Text,
    WarnOnce,
    has_flag,
    require_finite,
    runs,
)
from stream_recon.numerics import analyse_sampling, ifft, resize
from stream_recon_gadgets.core.layout import centred_axis
from stream_recon_gadgets.core.lines import joined_headers, only_calibrates


@dataclass(frozen=True, eq=False)
class Slice(Message):
    """The `lines` (line, coil, kx) of one frame in the order acquired, with their `headers` and k-space `rows`.

    `imaging` marks the lines that lie every `acceleration` rows and make the image. A reference scan has none.
    """

    lines: Array
    headers: Array
    rows: Array
    imaging: Array
    acceleration: int
    height: int
    centre_row: int

    @property
    def number(self) -> int:
        return int(self.headers["idx"]["slice"][-1])

    def empty_kspace(self) -> Array:
        """(coil, 1, ky, kx)"""
        return np.zeros((self.lines.shape[1], 1, self.height, self.lines.shape[2]), np.complex64)

    def write(self, kspace: Array, wanted: Array) -> Array:
        """Put the `wanted` lines into `kspace`. Of a repeated line, the last copy stays."""
        for line in np.flatnonzero(wanted):
            kspace[:, 0, self.rows[line]] = self.lines[line]
        return kspace


@dataclass(frozen=True, eq=False)
class AliasedImage(Message):
    """`data` (coil, 1, y, x) of a frame, and the `headers` of its first and its last line."""

    data: Array
    headers: Array
    acceleration: int


def _height_and_centre(encoding: Encoding) -> tuple[int, int]:
    """The rows that give the reconstructed pixel size, or at least hold all lines, and that of the k-space centre."""
    encoded, recon = encoding.encoded, encoding.recon
    height = max(round(recon.matrix[1] * encoded.fov_mm[1] / recon.fov_mm[1]), encoded.matrix[1])
    return height, (encoded.matrix[1] if height == recon.matrix[1] else height) // 2


def _make_slice(batches: list[Readouts], encoding: Encoding) -> Slice:
    headers, width = joined_headers(batch.headers for batch in batches), encoding.recon.matrix[2]
    if encoding.trajectory != "cartesian":
        raise DataError(f"real-time GRAPPA needs a Cartesian scan, not the trajectory {encoding.trajectory!r}")
    if encoding.recon.matrix[0] > 1 or headers["idx"]["kspace_encode_step_2"].any():
        raise DataError("real-time GRAPPA takes only 2D scans; Generic_Cartesian_Grappa.xml also takes 3D")
    if headers["encoding_space_ref"].any():
        raise DataError("real-time GRAPPA takes only one encoding space")
    if len({batch.data.shape[1] for batch in batches}) > 1:
        raise DataError("the readouts of a slice differ in their number of coils")
    if (longest := max(batch.data.shape[2] for batch in batches)) > width:
        raise DataError(f"readouts of {longest} samples do not fit the {width} columns of the reconstructed matrix")
    height, centre = _height_and_centre(encoding)
    rows = centred_axis(encoding, "ky").indices(headers)
    inside = rows >= 0
    if not inside.any():
        raise DataError("all readouts of a slice lie outside the encoded matrix")
    lines = np.concatenate([resize(batch.data, (width,)) for batch in batches])
    if not inside.all():
        lines, headers, rows = lines[inside], headers[inside], rows[inside]
    rows += centre - encoding.encoded.matrix[1] // 2

    imaging, acceleration = ~only_calibrates(headers), 0
    if imaging.any():
        sampling = analyse_sampling(np.isin(np.arange(height), rows[imaging])[np.newaxis], slice(0, width))
        if sampling.lattice is None:
            raise DataError(f"real-time GRAPPA needs evenly spaced lines, but a frame is {sampling}")
        acceleration = sampling.lattice.ry
        imaging &= rows % acceleration == sampling.coset
    return Slice(lines, headers, rows, imaging, acceleration, height, centre)


class SliceAccumulator(Stage, GadgetProperties):
    """Hold the readouts of each slice until one has the flag last-in-slice, and pass them on as a frame."""

    name = "SliceAccumulator"
    takes = (Readouts,)
    makes = (Slice,)

    def start(self, context: Context) -> None:
        self._header = context.header
        self._held: defaultdict[int, list[Readouts]] = defaultdict(list)
        self._sent_any = False
        self._warn = WarnOnce()

    def process(self, message: Readouts) -> Iterator[Slice | Text]:
        headers = message.headers
        last = has_flag(headers, Flag.LAST_IN_SLICE)
        for run in runs(message, last.cumsum() - last, headers["idx"]["slice"], has_flag(headers, Flag.NOT_KSPACE)):
            number = int(run.headers["idx"]["slice"][0])
            if not has_flag(run.headers, Flag.NOT_KSPACE)[0]:
                require_finite(run)
                self._held[number].append(run)
            if has_flag(run.headers, Flag.LAST_IN_SLICE)[-1] and number in self._held:
                self._sent_any = True
                frame = _make_slice(self._held.pop(number), self._header.encoding(0))
                if len(np.unique(frame.rows[frame.imaging])) < frame.imaging.sum():
                    yield from self._warn(
                        "lines repeat before a last-in-slice flag, as with several contrasts or averages, "
                        "and real-time GRAPPA keeps only the last copy of each"
                    )
                yield frame

    def finish(self) -> Iterator[Text]:
        if count := sum(len(batch) for batches in self._held.values() for batch in batches):
            if not self._sent_any:
                raise DataError("no readout has the flag last-in-slice, which ends a frame in real-time GRAPPA")
            yield Text(f"left out {count} readouts that no last-in-slice flag followed", "WARNING")


def _aliased_image(frame: Slice) -> AliasedImage:
    kspace = frame.write(frame.empty_kspace(), frame.imaging)
    return AliasedImage(ifft(kspace), frame.headers[np.flatnonzero(frame.imaging)[[0, -1]]], frame.acceleration)


class ImageAccumulator(Stage, GadgetProperties):
    """Make the aliased coil images of each frame, without its calibration-only lines."""

    name = "ImageAccumulator"
    takes = (Slice,)
    makes = (AliasedImage,)

    def start(self, context: Context) -> None:
        self._jobs = context.jobs

    def process(self, message: Slice) -> Iterator[Output]:
        if message.imaging.any():
            yield self._jobs.submit(_aliased_image, message)
