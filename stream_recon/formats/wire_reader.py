"""Decoding the MRD protocol from a byte stream."""

import math
import struct
from collections.abc import Callable, Iterator

import numpy as np

from stream_recon.formats.image_records import PIXEL_TYPES, parse_meta
from stream_recon.formats.wire import CLOSE, NAME_BYTES, Control, Id, WireMessage, acquisition_layout
from stream_recon.model.arrays import Array
from stream_recon.model.errors import ProtocolError
from stream_recon.model.messages import Image, Readouts, Waveform
from stream_recon.model.records import IMAGE_HEADER, READOUT_HEADER, WAVEFORM_HEADER, Flag, has_flag

MAX_TEXT_BYTES = 16 << 20
MAX_READOUT_BYTES = 256 << 20
MAX_IMAGE_BYTES = 4 << 30
_BUFFER_BYTES = 4 << 20
_SHAPE_FIELDS = ("active_channels", "number_of_samples", "trajectory_dimensions")


class WireReader:
    """Iterates over the messages up to and including the close.

    `read_into` fills a buffer with what is at hand, like `socket.recv_into`. Acquisitions that have arrived together
    come out as one batch; it never waits to make a batch larger.
    """

    def __init__(self, read_into: Callable[[memoryview], int]) -> None:
        self._read_into = read_into
        self._buffer = np.empty(_BUFFER_BYTES, np.uint8)
        self._start = self._end = 0
        self.bytes_read = 0

    def __iter__(self) -> Iterator[WireMessage]:
        while (message := self.read()) is not CLOSE:
            yield message
        yield CLOSE

    def read(self) -> WireMessage:
        (code,) = struct.unpack("<H", self._peek(2).data)
        if code == Id.ACQUISITION:
            return self._readouts()
        self._take(2)
        if code == Id.CLOSE:
            return CLOSE
        if code == Id.PIPELINE_NAME:
            return Control(Id.PIPELINE_NAME, self._take(NAME_BYTES).tobytes())
        if code in (Id.PIPELINE_TEXT, Id.HEADER, Id.TEXT):
            return Control(Id(code), self._text("<I"))
        if code == Id.IMAGE:
            return self._image()
        if code == Id.WAVEFORM:
            header = self._array((), WAVEFORM_HEADER)
            shape = int(header["channels"]), int(header["number_of_samples"])
            return Waveform(header, self._array(shape, np.dtype("<u4"), MAX_READOUT_BYTES))
        raise ProtocolError(f"message id {code} is not supported; the protocol gives no way to skip it")

    def _readouts(self) -> Readouts:
        first = self._peek(2 + READOUT_HEADER.itemsize)[2:].view(READOUT_HEADER).copy()
        if has_flag(first, Flag.COMPRESSED)[0]:
            raise ProtocolError("compressed acquisitions are not supported; send them uncompressed")
        coils, samples, dimensions = (int(first[name][0]) for name in _SHAPE_FIELDS)
        if not coils or not samples:
            raise ProtocolError(f"an acquisition has {coils} channels and {samples} samples")
        _require_within(samples * (8 * coils + 4 * dimensions), MAX_READOUT_BYTES)
        layout = acquisition_layout(coils, samples, dimensions)
        self._peek(layout.itemsize)
        records = self._peek((self._end - self._start) // layout.itemsize * layout.itemsize).view(layout)
        alike = (records["id"] == Id.ACQUISITION) & ~has_flag(records["header"], Flag.COMPRESSED)
        for name in _SHAPE_FIELDS:
            alike &= records["header"][name] == first[name]
        records = records[: np.cumprod(alike).sum()]
        self._start += records.nbytes
        trajectory = records["trajectory"].copy() if dimensions else None
        return Readouts(records["header"].copy(), records["data"].copy(), trajectory)

    def _image(self) -> Image:
        header = self._array((), IMAGE_HEADER)
        meta = parse_meta(self._text("<Q"))
        dtype = PIXEL_TYPES.get(int(header["data_type"]))
        if dtype is None:
            raise ProtocolError(f"an image has the unknown pixel type {header['data_type']}")
        shape = (int(header["channels"]), *header["matrix_size"][::-1].tolist())
        return Image(self._array(shape, dtype, MAX_IMAGE_BYTES), header, meta)

    def _text(self, length_format: str) -> bytes:
        (length,) = struct.unpack(length_format, self._take(struct.calcsize(length_format)).data)
        _require_within(length, MAX_TEXT_BYTES)
        return self._take(length).tobytes()

    def _array(self, shape: tuple[int, ...], dtype: np.dtype[np.generic], limit: int = MAX_TEXT_BYTES) -> Array:
        size = math.prod(shape) * dtype.itemsize
        _require_within(size, limit)
        return self._take(size).copy().view(dtype).reshape(shape)

    def _take(self, size: int) -> Array:
        taken = self._peek(size)
        self._start += size
        return taken

    def _peek(self, size: int) -> Array:
        """A view of the next bytes, valid until more are read."""
        while (held := self._end - self._start) < size:
            if self._start or held == len(self._buffer):
                # The buffer grows with the bytes that really come, not with the size that a message claims.
                target = self._buffer if self._start else np.empty(min(2 * held, size), np.uint8)
                target[:held] = self._buffer[self._start : self._end]
                self._buffer, self._start, self._end = target, 0, held
            count = self._read_into(self._buffer[self._end :].data)
            if not count:
                raise ProtocolError(f"the connection ended after {self.bytes_read} bytes, without a close message")
            self._end += count
            self.bytes_read += count
        return self._buffer[self._start : self._start + size]


def _require_within(size: int, limit: int) -> None:
    if size > limit:
        raise ProtocolError(f"a message claims {size} bytes, more than the limit of {limit >> 20} MiB")
