"""Decoding the MRD protocol from a byte stream."""

import functools
from collections.abc import Callable, Iterator

import numpy as np

from stream_recon.formats import wire_compound
from stream_recon.formats.byte_source import ByteSource
from stream_recon.formats.compression import decompress
from stream_recon.formats.image_records import PIXEL_TYPES, parse_meta
from stream_recon.formats.wire import CLOSE, NAME_BYTES, Control, Id, WireMessage, acquisition_layout
from stream_recon.formats.wire_records import SHAPE_FIELDS, read_waveform, require_readout_shape
from stream_recon.model.compound import DependencyReply
from stream_recon.model.errors import ProtocolError
from stream_recon.model.fields import Fields, copy_headers
from stream_recon.model.limits import require_within
from stream_recon.model.messages import Image, Readouts
from stream_recon.model.records import IMAGE_HEADER, READOUT_HEADER, Flag

_HEAD_BYTES = 2 + READOUT_HEADER.itemsize
_FRAMING = Fields(Flag.COMPRESSED, *SHAPE_FIELDS)
_layout = functools.lru_cache(16)(acquisition_layout)


def _read_image(source: ByteSource) -> Image:
    header = source.array((), IMAGE_HEADER)
    meta = parse_meta(source.text())
    dtype = PIXEL_TYPES.get(int(header["data_type"]))
    if dtype is None:
        raise ProtocolError(f"an image has the unknown pixel type {header['data_type']}")
    return Image(source.array((int(header["channels"]), *header["matrix_size"][::-1].tolist()), dtype), header, meta)


def _read_query(source: ByteSource) -> Control:
    if source.number():
        raise ProtocolError("a query's first field is reserved and must be zero")
    correlation = source.number()
    return Control(Id.QUERY, source.text(limit="query_bytes"), correlation)


def _read_response(source: ByteSource) -> Control:
    correlation = source.number()
    return Control(Id.RESPONSE, source.text(), correlation)


_BODY_READERS: dict[int, Callable[[ByteSource], WireMessage]] = {
    Id.PIPELINE_NAME: lambda source: Control(Id.PIPELINE_NAME, source.take(NAME_BYTES).tobytes()),
    Id.PIPELINE_TEXT: lambda source: Control(Id.PIPELINE_TEXT, source.text("<I", "pipeline_bytes")),
    Id.HEADER: lambda source: Control(Id.HEADER, source.text("<I", "header_bytes")),
    Id.CLOSE: lambda source: CLOSE,
    Id.TEXT: lambda source: Control(Id.TEXT, source.text("<I")),
    Id.QUERY: _read_query,
    Id.RESPONSE: _read_response,
    Id.ERROR: lambda source: Control(Id.ERROR, source.text()),
    Id.DEPENDENCY_REPLY: lambda source: DependencyReply(parse_meta(source.text())),
    Id.IMAGE: _read_image,
    Id.RECON_DATA: wire_compound.read_recon_data,
    Id.IMAGE_ARRAY: wire_compound.read_image_array,
    Id.WAVEFORM: read_waveform,
    Id.BUCKET: wire_compound.read_bucket,
}


class WireReader(ByteSource):
    """Iterates over the messages up to and including the close.

    Acquisitions that have arrived together come out as one batch; it never waits to make a batch larger.
    """

    _queries = 0
    _last_shape: tuple[int, ...] = ()

    def __iter__(self) -> Iterator[WireMessage]:
        while (message := self.read()) is not CLOSE:
            yield message
        yield CLOSE

    def read(self) -> WireMessage:
        self.begin_message()
        code = int.from_bytes(self.peek(2).data, "little")
        if code == Id.ACQUISITION:
            return self._readouts()
        if code not in _BODY_READERS:
            raise ProtocolError(f"message id {code} is not supported; the protocol gives no way to skip it")
        self._queries += code == Id.QUERY
        require_within("queries", self._queries, "{} queries came on one connection", ProtocolError)
        self.take(2)
        return _BODY_READERS[code](self)

    def _readouts(self) -> Readouts:
        compressed, shape = _FRAMING.at(self.peek(_HEAD_BYTES).data, 2)
        if shape != self._last_shape:
            require_readout_shape(*shape)
            self._last_shape = shape
        if compressed:
            return self._compressed_readout(*shape)
        layout = _layout(*shape)
        self.peek(layout.itemsize)
        records = np.frombuffer(self.peek(self.at_hand), layout, self.at_hand // layout.itemsize)
        if len(records) > 1:
            records = records[: np.cumprod(records["id"] == Id.ACQUISITION).sum()]
            alike, _, _ = _FRAMING.runs(records["header"])[0]
            records = records[alike]
        self.take(records.nbytes)
        trajectory = records["trajectory"].copy() if shape[2] else None
        return Readouts(copy_headers(records["header"]), records["data"].copy(), trajectory)

    def _compressed_readout(self, coils: int, samples: int, dimensions: int) -> Readouts:
        self.take(2)
        require_within("compressed_bytes", 8 * coils * samples, "an acquisition expands to {} bytes", ProtocolError)
        header = self.array((1,), READOUT_HEADER)
        trajectory = self.array((1, samples, dimensions), "<f4") if dimensions else None
        line = decompress(self.text("<I", "readout_bytes"), int(header["flags"][0]), coils, samples)
        header["flags"] &= ~np.uint64(Flag.COMPRESSED)
        return Readouts(header, line[np.newaxis], trajectory)
