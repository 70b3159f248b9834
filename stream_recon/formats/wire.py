"""The MRD protocol's messages, and their encoding. Each is a 16-bit id and a body with no overall length."""

import struct
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from stream_recon.formats.image_records import image_record
from stream_recon.model.errors import ProtocolError
from stream_recon.model.messages import Image, Readouts, Waveform
from stream_recon.model.records import READOUT_HEADER, WAVEFORM_HEADER

NAME_BYTES = 1024


class Id(IntEnum):
    PIPELINE_NAME = 1
    PIPELINE_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    ACQUISITION = 1008
    IMAGE = 1022
    WAVEFORM = 1026


@dataclass(frozen=True)
class Control:
    """A message that is only text, or nothing: a pipeline, the header, a log line or the close."""

    id: Id
    content: bytes = b""

    @property
    def text(self) -> str:
        return self.content.partition(b"\0")[0].decode("utf-8-sig", errors="replace")


CLOSE = Control(Id.CLOSE)
WireMessage = Control | Readouts | Image | Waveform


def text_message(kind: Id, text: str) -> Control:
    return Control(kind, text.encode(errors="replace"))


def acquisition_layout(coils: int, samples: int, trajectory_dimensions: int) -> np.dtype[np.void]:
    """One whole acquisition message, so that a run of them is read or written as one array."""
    return np.dtype(
        [
            ("id", "<u2"),
            ("header", READOUT_HEADER),
            ("trajectory", "<f4", (samples, trajectory_dimensions)),
            ("data", "<c8", (coils, samples)),
        ]
    )


def stored_headers(readouts: Readouts) -> np.ndarray:
    """The headers, brought in line with the arrays."""
    headers = readouts.headers.copy()
    _, headers["active_channels"], headers["number_of_samples"] = readouts.data.shape
    headers["trajectory_dimensions"] = 0 if readouts.trajectory is None else readouts.trajectory.shape[-1]
    return headers


def encode(message: WireMessage) -> bytes:
    if isinstance(message, Readouts):
        return _encode_readouts(message)
    if isinstance(message, Image):
        header, meta = image_record(message)
        # Gadgetron's client takes the attributes for a C string.
        header["attribute_string_len"] += 1
        length = struct.pack("<Q", len(meta) + 1)
        return b"".join([struct.pack("<H", Id.IMAGE), header.tobytes(), length, meta, b"\0", message.data.tobytes()])
    if isinstance(message, Waveform):
        header = np.zeros((), WAVEFORM_HEADER)
        header[...] = message.header
        header["channels"], header["number_of_samples"] = message.data.shape
        return struct.pack("<H", Id.WAVEFORM) + header.tobytes() + message.data.astype("<u4").tobytes()
    if message.id == Id.CLOSE:
        return struct.pack("<H", Id.CLOSE)
    if message.id == Id.PIPELINE_NAME:
        if len(message.content) >= NAME_BYTES:
            raise ProtocolError(f"a pipeline's name must be shorter than {NAME_BYTES} bytes")
        return struct.pack(f"<H{NAME_BYTES}s", message.id, message.content)
    return struct.pack("<HI", message.id, len(message.content)) + message.content


def _encode_readouts(readouts: Readouts) -> bytes:
    dimensions = 0 if readouts.trajectory is None else readouts.trajectory.shape[-1]
    records = np.empty(len(readouts), acquisition_layout(readouts.data.shape[1], readouts.data.shape[2], dimensions))
    records["id"], records["header"], records["data"] = Id.ACQUISITION, stored_headers(readouts), readouts.data
    if dimensions:
        records["trajectory"] = readouts.trajectory
    return records.tobytes()
