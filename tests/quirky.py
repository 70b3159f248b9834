"""A scan writer apart from the product's simulator, with a switch for each way in which real scans differ."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

import stream_recon as sr
from stream_recon import Flag
from stream_recon.formats.header_reader import parse_header
from stream_recon.model.records import READOUT_HEADER
from support import centred_fft, centred_ifft, joined, phantom_kspace, random_complex

COILS = 6
PIXEL_MM = 4
OTHER_ROLES = [flag for flag in Flag if flag & Flag.NOT_KSPACE and flag != Flag.NOISE]


@functools.cache
def coil_images(rows, columns):
    return centred_ifft(phantom_kspace(matrix=columns, lines=rows, coils=COILS)[:, 0])


def fitted(array, *shape):
    """Cropped or zero-padded about index N // 2 of the last two axes."""
    margin = max(shape)
    padded = np.pad(array, [(0, 0)] * (array.ndim - 2) + [(margin, margin)] * 2)
    y, x = (margin + old // 2 - new // 2 for old, new in zip(array.shape[-2:], shape, strict=True))
    return padded[..., y : y + shape[0], x : x + shape[1]]


def readout(data, flags=0, **fields):
    header = np.zeros(1, READOUT_HEADER)
    header["flags"], header["sample_time_us"], header["center_sample"] = flags, 5, data.shape[-1] // 2
    header["active_channels"], header["number_of_samples"] = data.shape
    for name, value in fields.items():
        (header if name in header.dtype.names else header["idx"])[name] = value
    return sr.Readouts(header, data[np.newaxis])


@dataclass(frozen=True)
class Quirky:
    rows: int = 40
    columns: int = 32
    readout_oversampling: int = 1
    phase_oversampling: float = 1
    resolution: float = 1
    partial_fourier: float = 1
    echo: float = 1
    reference: str = ""  # embedded, separate or interleaved: each makes R = 2
    centre: str = "right"  # or middle (of the limits), matrix (its middle), absent
    siemens: bool = False
    first_counter: int = 0
    backwards: str = ""  # all, or odd echoes
    discard: tuple = (0, 0)
    echoes: int = 1
    slices: int = 1
    repetitions: int = 1
    central_averages: int = 1
    segments: int = 1
    other_roles: bool = False
    end_flags: str = "true"  # or none, by line number
    silent: bool = False
    noise: float = 0

    @property
    def encoded(self):
        """In pixels of the image."""
        return round(self.rows * self.phase_oversampling), self.columns * self.readout_oversampling

    @property
    def line_count(self):
        return round(self.encoded[0] * self.resolution)

    @property
    def matrix_lines(self):
        return min(self.line_count, self.encoded[0])

    @property
    def first_line(self):
        return round(self.line_count * (1 - self.partial_fourier))

    @property
    def first_sample(self):
        return round(self.encoded[1] * (1 - self.echo))

    def kspace(self, slice_=0, echo=0):
        images = coil_images(self.rows, self.columns)[..., :: 1 - 2 * (slice_ % 2)] * 0.7**echo
        return fitted(centred_fft(fitted(images, *self.encoded)), self.line_count, self.encoded[1])

    def to_image(self, kspace):
        return fitted(centred_ifft(fitted(kspace, *self.encoded)), self.rows, self.columns)

    def clean_images(self):
        """What the samples that the scan covers make, without any of its quirks."""
        kspace = np.array([self.kspace(s, e) for s in range(self.slices) for e in range(self.echoes)])
        kspace[..., : self.first_line, :] = kspace[..., : self.first_sample] = 0
        return np.linalg.norm(self.to_image(kspace), axis=1).repeat(self.repetitions, axis=0)

    def header(self):
        def space(name, matrix, pixels):
            return (
                f"<{name}><matrixSize><x>{matrix[1]}</x><y>{matrix[0]}</y><z>1</z></matrixSize><fieldOfView_mm>"
                f"<x>{PIXEL_MM * pixels[1]}</x><y>{PIXEL_MM * pixels[0]}</y><z>5</z></fieldOfView_mm></{name}>"
            )

        def limit(name, count, centre=0):
            return f"<{name}><minimum>0</minimum><maximum>{count - 1}</maximum><center>{centre}</center></{name}>"

        count, recon = self.line_count - self.first_line, (self.rows, self.columns)
        centres = {"right": self.line_count // 2 - self.first_line, "middle": count // 2}
        limits = limit("slice", self.slices) + limit("contrast", self.echoes) + limit("average", self.central_averages)
        if self.centre != "absent":
            limits += limit("kspace_encoding_step_1", count, centres.get(self.centre, self.matrix_lines // 2))
        parallel = (
            "<parallelImaging><accelerationFactor><kspace_encoding_step_1>2</kspace_encoding_step_1>"
            f"</accelerationFactor><calibrationMode>{self.reference}</calibrationMode></parallelImaging>"
        )
        return parse_header(
            f"<ismrmrdHeader><acquisitionSystemInformation><systemVendor>{'SIEMENS' * self.siemens}</systemVendor>"
            "<relativeReceiverNoiseBandwidth>1</relativeReceiverNoiseBandwidth></acquisitionSystemInformation>"
            f"<encoding>{space('encodedSpace', (self.matrix_lines, self.encoded[1]), self.encoded)}"
            f"{space('reconSpace', recon, recon)}<encodingLimits>{limits}</encodingLimits>"
            f"{parallel * (bool(self.reference) and not self.silent)}</encoding></ismrmrdHeader>"
        )

    def _plan(self, repetition):
        """(line, flags, average, segment) in the order acquired."""
        plan = []
        for average in range(self.central_averages):
            for y in range(self.first_line, self.line_count):
                k = y - self.line_count // 2
                on_lattice = not self.reference or (k + repetition * (self.reference == "interleaved")) % 2 == 0
                embedded = self.reference == "embedded" and abs(k) <= 6
                flags = embedded * (Flag.CALIBRATION_AND_IMAGING if on_lattice else Flag.CALIBRATION_ONLY)
                if (on_lattice or embedded) and (not average or abs(k) <= 6):
                    plan.append((y, flags, average, y // 2 % self.segments))
        return sorted(plan, key=lambda step: step[2:])

    def _line(self, samples, y, flags, rng, **counters):
        data, centre = samples[:, self.first_sample :], self.encoded[1] // 2 - self.first_sample
        data = data + self.noise * random_complex(data.shape, rng)
        if self.backwards == "all" or (self.backwards and counters.get("contrast", 0) % 2):
            symmetric = centre == data.shape[1] // 2
            data, centre, flags = data[:, ::-1], centre if symmetric else data.shape[1] - centre, flags | Flag.REVERSED
        pre, post = self.discard
        user = np.zeros(8)
        user[5] = self.siemens * (self.line_count // 2 - self.first_line + self.first_counter)
        fields = {"center_sample": centre + pre, "discard_pre": pre, "discard_post": post, "user": user}
        data = np.pad(data, ((0, 0), self.discard), constant_values=99)
        return readout(data, flags, kspace_encode_step_1=y - self.first_line + self.first_counter, **fields, **counters)

    def scan(self):
        rng = np.random.default_rng(0)
        lines = [readout(self.noise * random_complex((COILS, 16384), rng), Flag.NOISE)] if self.noise else []
        order = [*range(1, self.slices, 2), *range(0, self.slices, 2)]
        kspaces = {(s, e): self.kspace(s, e) for s in order for e in range(self.echoes)}
        for s in order * (self.reference == "separate"):
            for y in range(max(self.line_count // 2 - 7, self.first_line), self.line_count // 2 + 7):
                lines.append(self._line(2j * kspaces[s, 0][:, y], y, Flag.CALIBRATION_ONLY, rng, slice=s))
        for repetition in range(self.repetitions):
            plan = self._plan(repetition)
            for step, (y, flags, average, segment) in enumerate(plan):
                ends = {"true": step == len(plan) - 1, "by line number": y == max(plan)[0]}.get(self.end_flags, False)
                marks = flags | ends * Flag.LAST_IN_SLICE
                for (s, e), kspace in kspaces.items():
                    loops = {"slice": s, "contrast": e, "repetition": repetition, "average": average}
                    lines.append(self._line(kspace[:, y], y, marks, rng, segment=segment, **loops))
                if self.other_roles:
                    role = OTHER_ROLES[step % len(OTHER_ROLES)] | Flag.CALIBRATION_ONLY * (step % 2)
                    lines.append(readout(99 * random_complex((2, 9), rng), role, kspace_encode_step_1=y))
        return sr.Scan(
            self.header(), [joined(list(run)) for _, run in itertools.groupby(lines, lambda n: n.data.shape)]
        )
