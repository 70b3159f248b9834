"""What a scan's messages must satisfy before any stage sees them, whichever road they came by."""

import math
import struct
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.compound import Bucket, ImageArray, ReconBuffer, ReconData
from stream_recon.model.errors import DataError
from stream_recon.model.limits import require_within
from stream_recon.model.messages import Image, Message, Readouts, Text
from stream_recon.model.records import READOUT_HEADER, Flag, has_flag

# Sums of the squares of larger samples overflow single precision.
_LARGEST_SAMPLE = 1e18
_GEOMETRY = ("position", "read_dir", "phase_dir", "slice_dir")
_MEASURES = ("sample_time_us", "field_of_view", *_GEOMETRY, "patient_table_position")
_READOUT_FIELDS: Any = READOUT_HEADER.fields
_FIRST, _END = _READOUT_FIELDS["sample_time_us"][1], _READOUT_FIELDS["idx"][1]
_READOUT_MEASURES = struct.Struct(f"<{_FIRST}x{(_END - _FIRST) // 4}f{READOUT_HEADER.itemsize - _END}x")


def _fault_in(samples: Array | None, largest: float = _LARGEST_SAMPLE) -> str:
    if samples is None or samples.dtype.kind not in "fc":
        return ""
    # The sum of squares takes one quick pass, and tells when to look closer.
    if float(np.vdot(samples, samples).real) < largest**2 / 2:
        return ""
    if not np.isfinite(samples).all():
        return "NaN or infinite samples"
    peak = max(float(np.abs(part).max()) for part in (samples.real, samples.imag))
    return f"a sample of {peak:.1e}, too large to compute with" if peak > largest else ""


def faulty_lines(readouts: Readouts, largest: float = _LARGEST_SAMPLE) -> Iterator[tuple[int, str]]:
    """The place in the batch of each line that is unusable, and a sentence that names it."""
    if not (_fault_in(readouts.data, largest) or _fault_in(readouts.trajectory, largest)):
        return
    for line, header in enumerate(readouts.headers):
        index = header["idx"]
        name = f"readout {header['scan_counter']} (line {index['kspace_encode_step_1']}, slice {index['slice']})"
        if fault := _fault_in(readouts.data[line], largest):
            yield line, f"{'the noise ' if has_flag(header, Flag.NOISE) else ''}{name} holds {fault}"
        elif readouts.trajectory is not None and (fault := _fault_in(readouts.trajectory[line], largest)):
            yield line, f"the trajectory of {name} holds {fault}"


def _require_usable(what: str, *arrays: Array | None) -> None:
    for array in arrays:
        if fault := _fault_in(array):
            raise DataError(f"{what} holds {fault}")


class Screen:
    """Call it with each message of one scan, for what to send on.

    Bad samples that would reach an image end the scan. Whatever can be done without is set aside, with a warning.
    """

    def __init__(self) -> None:
        self._warned: set[str] = set()
        self._warnings: list[Message] = []

    def __call__(self, message: Message) -> list[Message]:
        passed = self._screened(message)
        warnings, self._warnings = self._warnings, []
        return warnings if isinstance(passed, Readouts) and not len(passed) else [*warnings, passed]

    def _screened(self, message: Message) -> Message:
        if isinstance(message, Readouts):
            return self._readouts(message)
        if isinstance(message, Bucket):
            data, reference = (tuple(filter(len, map(self._readouts, b))) for b in (message.data, message.reference))
            return replace(message, data=data, reference=reference)
        if isinstance(message, ReconData):
            bits = (
                replace(bit, data=self._buffer(bit.data), reference=bit.reference and self._buffer(bit.reference))
                for bit in message.bits
            )
            return replace(message, bits=tuple(bits))
        if isinstance(message, ImageArray):
            _require_usable("an incoming image array", message.data)
            return replace(message, headers=self._headers(message.headers))
        if isinstance(message, Image):
            _require_usable(f"the incoming image of {message.counters} in series {message.series}", message.data)
            return replace(message, header=self._headers(message.header))
        return message

    def _readouts(self, readouts: Readouts) -> Readouts:
        require_within("coils", readouts.data.shape[1], "a readout has {} coils", DataError)
        if faults := dict(faulty_lines(readouts)):
            headers = readouts.headers
            needed = has_flag(headers, Flag.NOISE) | ~has_flag(headers, Flag.NOT_KSPACE)
            for line, problem in faults.items():
                if needed[line]:
                    raise DataError(problem)
                self._warn("samples", f"{problem}; it is not k-space, so it is left out, as is any other such")
            readouts = readouts[np.delete(np.arange(len(readouts)), list(faults))]
        if math.isfinite(sum(map(sum, _READOUT_MEASURES.iter_unpack(readouts.headers.tobytes())))):
            return readouts
        return replace(readouts, headers=self._headers(readouts.headers))

    def _buffer(self, buffer: ReconBuffer) -> ReconBuffer:
        if buffer.size:
            require_within("coils", buffer.shape[3], "incoming ReconData has {} coils", DataError)
        _require_usable("incoming ReconData", *buffer.samples)
        _require_usable("the trajectory of incoming ReconData", buffer.trajectory, buffer.density)
        if not all(np.isfinite(buffer.sampling[name]).all() for name in ("encoded_fov", "recon_fov")):
            raise DataError("the field of view of incoming ReconData is NaN or infinite")
        headers = self._headers(buffer.headers)
        return buffer if headers is buffer.headers else replace(buffer, headers=headers)

    def _headers(self, headers: Array) -> Array:
        """Zero is ISMRMRD's value for what is not known. Half a geometry would look like a whole one."""
        given = headers
        for name in (name for name in _MEASURES if name in (given.dtype.names or ())):
            bad = ~np.isfinite(given[name]).all(axis=tuple(range(given.ndim, given[name].ndim)))
            if bad.any():
                unknown = "the position and orientation are" if name in _GEOMETRY else "it is"
                self._warn(name, f"a header's {name} is NaN or infinite, so {unknown} taken as unknown (zero) there")
                headers = headers.copy()
                for cleared in _GEOMETRY if name in _GEOMETRY else (name,):
                    headers[cleared][bad] = 0
        return headers

    def _warn(self, subject: str, text: str) -> None:
        if subject not in self._warned:
            self._warned.add(subject)
            self._warnings.append(Text(text, "WARNING"))
