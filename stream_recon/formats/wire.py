"""The MRD protocol's messages, and their encoding. Each is a 16-bit id and a body with no overall length."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any

import numpy as np

from stream_recon.formats import wire_compound
from stream_recon.formats.image_records import image_record, meta_xml
from stream_recon.formats.wire_records import stored_headers, waveform_parts
from stream_recon.model.arrays import Array
from stream_recon.model.compound import Bucket, DependencyReply, ImageArray, ReconData
from stream_recon.model.errors import ProtocolError
from stream_recon.model.messages import Image, Message, Readouts, Waveform
from stream_recon.model.records import READOUT_HEADER

NAME_BYTES = 1024


class Id(IntEnum):
    PIPELINE_NAME = 1
    PIPELINE_TEXT = 2
    HEADER = 3
    CLOSE = 4
    TEXT = 5
    QUERY = 6
    RESPONSE = 7
    ERROR = 8
    ACQUISITION = 1008
    DEPENDENCY_REPLY = 1019
    IMAGE = 1022
    RECON_DATA = 1023
    IMAGE_ARRAY = 1024
    WAVEFORM = 1026
    BUCKET = 1050


@dataclass(frozen=True)
class Control:
    """A message that is only text, or nothing: a pipeline, the header, a log line, a query or the close."""

    id: Id
    content: bytes = b""
    correlation: int = 0

    @property
    def text(self) -> str:
        return self.content.partition(b"\0")[0].decode("utf-8-sig", errors="replace")


CLOSE = Control(Id.CLOSE)
WireMessage = Control | Message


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


def encode(message: WireMessage) -> bytes:
    if isinstance(message, Control):
        return struct.pack("<H", message.id) + _control_body(message)
    if isinstance(message, Readouts):
        return encode_lines(message).tobytes()
    for kind, (code, body) in _BODIES.items():
        if isinstance(message, kind):
            return struct.pack("<H", code) + body(message)
    raise ProtocolError(f"the protocol has no message for {type(message).__name__}")


def _control_body(message: Control) -> bytes:
    content = message.content
    if message.id == Id.CLOSE:
        return b""
    if message.id == Id.PIPELINE_NAME:
        name = content.partition(b"\0")[0]
        if len(name) >= NAME_BYTES:
            raise ProtocolError(f"a pipeline's name must be shorter than {NAME_BYTES} bytes")
        return name.ljust(NAME_BYTES, b"\0")
    fields = {Id.QUERY: (0, message.correlation), Id.RESPONSE: (message.correlation,), Id.ERROR: ()}.get(message.id)
    if fields is None:
        return struct.pack("<I", len(content)) + content
    return struct.pack(f"<{len(fields) + 1}Q", *fields, len(content)) + content


def _image_body(image: Image) -> bytes:
    header, meta = image_record(image)
    # Gadgetron's client takes the attributes for a C string.
    meta += b"\0" * bool(meta)
    header["attribute_string_len"] = len(meta)
    return b"".join([header.tobytes(), struct.pack("<Q", len(meta)), meta, image.data.tobytes()])


def _dependency_body(reply: DependencyReply) -> bytes:
    xml = meta_xml(reply.meta)
    return struct.pack("<Q", len(xml)) + xml


_BODIES: dict[type[Message], tuple[Id, Callable[[Any], bytes]]] = {
    Image: (Id.IMAGE, _image_body),
    Waveform: (Id.WAVEFORM, lambda waveform: b"".join(waveform_parts(waveform))),
    DependencyReply: (Id.DEPENDENCY_REPLY, _dependency_body),
    ReconData: (Id.RECON_DATA, wire_compound.encode_recon_data),
    ImageArray: (Id.IMAGE_ARRAY, wire_compound.encode_image_array),
    Bucket: (Id.BUCKET, wire_compound.encode_bucket),
}


def encode_lines(readouts: Readouts) -> Array:
    """Bytes, (line, byte): each row is one acquisition message."""
    dimensions = 0 if readouts.trajectory is None else readouts.trajectory.shape[-1]
    records = np.empty(len(readouts), acquisition_layout(readouts.data.shape[1], readouts.data.shape[2], dimensions))
    records["id"], records["header"], records["data"] = Id.ACQUISITION, stored_headers(readouts), readouts.data
    if dimensions:
        records["trajectory"] = readouts.trajectory
    return records.view(np.uint8).reshape(len(records), records.itemsize)


def name_of(message: WireMessage) -> str:
    kind = message.id.name.replace("_", " ") if isinstance(message, Control) else type(message).__name__
    return f"a message of the kind '{kind.lower()}'"
