"""Bringing every readout onto one centred kx grid."""

from collections import Counter
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np
from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.graph.node import Brisk
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.fields import Fields, copy_headers
from stream_recon.model.header import Encoding
from stream_recon.model.messages import Message, Readouts, Text
from stream_recon.model.records import Flag, carries
from stream_recon.model.roles import count_roles, is_calibration_only, means_calibration_only
from stream_recon.numerics.fourier import crop_fov, resize
from stream_recon.stages.batches import WarnOnce, part_of, require_finite
from stream_recon.stages.recognition import Recogniser

_LAYOUT_FIELDS = ("encoding_space_ref", "center_sample", "discard_pre", "discard_post")
# A line this much longer than the encoded matrix is taken to be oversampled without the header saying so.
_UNDECLARED_OVERSAMPLING = 1.5


class _Layout(NamedTuple):
    encoding: int
    centre: int
    discard_pre: int
    discard_post: int
    backwards: bool
    # Told apart only among lines that are not as long as the matrix.
    calibration_only: bool


def _offset_ramp(headers: Array, encoding: Encoding) -> Array:
    """The turns of phase that move each line's `position` to the middle of the image, along phase and slice."""
    turns = np.zeros(len(headers))
    axes = ("kz", "kspace_encode_step_2", "slice_dir"), ("ky", "kspace_encode_step_1", "phase_dir")
    for (name, counter, direction), size, fov in zip(
        axes, encoding.encoded.matrix, encoding.encoded.fov_mm, strict=False
    ):
        if size > 1:
            centre = encoding.limits[name].centre if name in encoding.limits else size // 2
            offset = (headers["position"] * headers[direction]).sum(axis=1)
            turns += (headers["idx"][counter].astype(int) - centre) * offset / fov
    return turns


class PrepareReadouts(Stage, Brisk):
    """Flip reversed lines, drop discarded samples, centre the echo and remove readout oversampling.

    Navigators, phase correction and other readouts that are not k-space are dropped. Afterwards `discard_pre` and
    `discard_post` count the zeros that stand for samples never acquired.
    """

    name = "readout"
    takes = (Readouts,)
    makes = (Readouts,)

    remove_oversampling: bool = Field(True, description="Crop to the field of view now, instead of in the image.")
    flip: Literal["even-echoes", "odd-echoes", "all"] | None = Field(
        None, description="Lines to take as reversed though no flag says so, as from Bruker. Echoes count from 0."
    )
    reversed_centre: Literal["as-stored", "after-flip"] = Field(
        "as-stored", description="Whether a reversed line's center_sample counts its samples before or after the flip."
    )
    offset_ramp: int = Field(
        0,
        ge=-1,
        le=1,
        description="1 applies the phase and partition offsets in `position` to data that lack them, as from Bruker. "
        "-1 does so for the opposite sign of the transform.",
    )

    def start(self, context: Context) -> None:
        self._header = context.header
        self._recogniser = Recogniser(context.header)
        self._roles: Counter[str] = Counter()
        self._left_out = 0
        self._imaging_samples: dict[int, int] = {}
        self._held: list[tuple[Readouts, _Layout]] = []
        names = (*_LAYOUT_FIELDS, "contrast") if self.flip else _LAYOUT_FIELDS
        flags = Flag.NOT_KSPACE | Flag.REVERSED
        self._treated_alike = {False: Fields(flags, *names), True: Fields(flags | Flag.CALIBRATION, *names)}
        self._warn = WarnOnce()

    def process(self, message: Readouts) -> Iterator[Message]:
        self._recogniser.check(message)
        count_roles(message.headers, self._roles)
        samples = message.data.shape[-1]
        # Only the imaging lines can tell whether a reference of another length differs in resolution or oversampling.
        odd_length = any(samples != encoding.encoded.matrix[2] for encoding in self._header.encodings)
        for lines, flags, values in self._treated_alike[odd_length].runs(message.headers):
            run = part_of(message, lines)
            if carries(flags, Flag.NOT_KSPACE):
                self._left_out += len(run)
                continue
            require_finite(run)
            index, centre, pre, post, *echo = values
            layout = _Layout(index, centre, pre, post, self._is_reversed(flags, *echo), means_calibration_only(flags))
            if self._imaging_samples.get(index) != samples and not is_calibration_only(run.headers).all():
                self._imaging_samples[index] = samples
            self._held.append((run, layout))
            if self._imaging_samples or not odd_length:
                yield from self._release()

    def finish(self) -> Iterator[Message]:
        yield from self._release()
        if self._roles:
            counts = ", ".join(f"{count} {role}" for role, count in self._roles.most_common())
            left_out = f"; left out the {self._left_out} that are not k-space" if self._left_out else ""
            yield Text(f"readouts by role: {counts}{left_out}", "INFO" if self._left_out else "DEBUG")

    def _release(self) -> Iterator[Message]:
        held, self._held = self._held, []
        for run, layout in held:
            yield from self._prepare(run, layout)

    def _is_reversed(self, flags: int, echo: int = 0) -> bool:
        return carries(flags, Flag.REVERSED) or self.flip in ("all", "odd-echoes" if echo % 2 else "even-echoes")

    def _prepare(self, readouts: Readouts, layout: _Layout) -> Iterator[Message]:
        index, centre, pre, post, flipped, calibration_only = layout
        encoding = self._header.encoding(index)
        data, samples = readouts.data, readouts.data.shape[-1]
        if pre + post >= samples:
            raise DataError(f"a readout of {samples} samples discards {pre} + {post}, which leaves none")
        if flipped:
            symmetric = centre - pre == (samples - pre - post) // 2
            data, pre, post = data[..., ::-1], post, pre
            if centre and self.reversed_centre == "as-stored":
                # Offset k becomes -1 - k, except that a symmetric line keeps its centre even if its length is odd.
                centre = pre + (samples - pre - post) // 2 if symmetric else samples - centre
        centre_given = max(pre, 1) <= centre < samples - post
        data = data[..., pre : samples - post]
        kept = data.shape[-1]
        centre = centre - pre if centre_given else kept // 2

        length = encoding.encoded.matrix[2]
        wanted = round(length * encoding.recon.fov_mm[2] / encoding.encoded.fov_mm[2])
        prescan = calibration_only and samples != self._imaging_samples.get(index)
        if samples == wanted <= length / _UNDECLARED_OVERSAMPLING and centre == kept // 2 and not prescan:
            # Padding such a line would stretch the image. A prescan may really have fewer samples.
            yield from self._warn(f"readouts have {samples} samples, not {length}: taken as no longer oversampled")
            length = wanted
        if kept >= _UNDECLARED_OVERSAMPLING * length and not prescan:
            yield from self._warn(f"readouts have {kept} samples for a matrix of {length}: taken as oversampling")
            length = kept
        start = length // 2 - centre
        start, stop = max(start, 0), min(start + kept, length)
        if (kept, centre) != (length, length // 2):
            data = resize(data, (length,), (centre,))

        if self.remove_oversampling and 0 < wanted < length:
            data = crop_fov(data, wanted)
            start, stop = start * wanted // length, -(-stop * wanted // length)
            length = wanted

        if self.offset_ramp:
            turns = self.offset_ramp * _offset_ramp(readouts.headers, encoding)
            data = data * np.exp(2j * np.pi * turns).astype(np.complex64)[:, np.newaxis, np.newaxis]

        headers = copy_headers(readouts.headers)
        if flipped:
            headers["flags"] &= ~np.uint64(Flag.REVERSED)
        headers["number_of_samples"], headers["center_sample"] = length, length // 2
        headers["discard_pre"], headers["discard_post"] = start, length - stop
        headers["trajectory_dimensions"] = 0
        yield Readouts(headers, data, noise=readouts.noise, flipped=flipped)
