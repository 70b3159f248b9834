"""Readouts and waveforms as bytes, alone or inside a compound message."""

import numpy as np

from stream_recon.formats.byte_source import ByteSource
from stream_recon.model.arrays import Array
from stream_recon.model.errors import ProtocolError
from stream_recon.model.limits import require_within
from stream_recon.model.messages import Readouts, Waveform
from stream_recon.model.records import WAVEFORM_HEADER

SHAPE_FIELDS = ("active_channels", "number_of_samples", "trajectory_dimensions")


def require_readout_shape(coils: int, samples: int, dimensions: int) -> None:
    if not coils or not samples:
        raise ProtocolError(f"an acquisition has {coils} channels and {samples} samples")
    require_within("coils", coils, "an acquisition has {} coils", ProtocolError)
    size = samples * (8 * coils + 4 * dimensions)
    require_within("readout_bytes", size, "an acquisition claims {} bytes", ProtocolError)


def stored_headers(readouts: Readouts) -> Array:
    """The headers, brought in line with the arrays."""
    headers = readouts.headers.copy()
    _, headers["active_channels"], headers["number_of_samples"] = readouts.data.shape
    headers["trajectory_dimensions"] = 0 if readouts.trajectory is None else readouts.trajectory.shape[-1]
    return headers


def waveform_parts(waveform: Waveform) -> tuple[bytes, bytes]:
    """Its header, padding and all, and its samples."""
    header = np.frombuffer(bytearray(waveform.header.tobytes()), WAVEFORM_HEADER)
    header["channels"], header["number_of_samples"] = waveform.data.shape
    return header.data.tobytes(), waveform.data.astype("<u4").tobytes()


def read_waveform(source: ByteSource, header: Array | None = None) -> Waveform:
    header = source.array((), WAVEFORM_HEADER) if header is None else header
    shape = int(header["channels"]), int(header["number_of_samples"])
    return Waveform(header, source.array(shape, "<u4", "readout_bytes"))
