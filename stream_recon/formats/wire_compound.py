"""The bodies of Gadgetron's compound messages: bucket, ReconData and ImageArray."""

import itertools
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any, TypeVar

import numpy as np

from stream_recon.formats.byte_source import ByteSource
from stream_recon.formats.image_records import meta_xml, parse_meta
from stream_recon.formats.wire_records import (
    SHAPE_FIELDS,
    read_waveform,
    require_readout_shape,
    stored_headers,
    waveform_parts,
)
from stream_recon.model.arrays import Array
from stream_recon.model.compound import SAMPLING_DESCRIPTION, Bucket, ImageArray, ReconBit, ReconBuffer, ReconData
from stream_recon.model.errors import ProtocolError
from stream_recon.model.limits import require_within
from stream_recon.model.messages import Readouts, Waveform
from stream_recon.model.records import IMAGE_HEADER, READOUT_HEADER, WAVEFORM_HEADER

_T = TypeVar("_T")

STATISTICS = (
    *("kspace_encode_step_1", "kspace_encode_step_2"),
    *("slice", "phase", "contrast", "repetition", "set", "segment", "average"),
)
_MAX_AXES = 16


def _counted(parts: Sequence[bytes]) -> bytes:
    return struct.pack("<Q", len(parts)) + b"".join(parts)


def _optional(value: _T | None, encode: Callable[[_T], bytes]) -> bytes:
    return b"\0" if value is None else b"\1" + encode(value)


def _array(values: Array, dtype: Any) -> bytes:
    shape = () if values.shape == (0,) else values.shape[::-1]
    return struct.pack(f"<{1 + len(shape)}Q", len(shape), *shape) + values.astype(dtype, copy=False).tobytes()


def _read_list(source: ByteSource, read: Callable[[ByteSource], _T]) -> tuple[_T, ...]:
    source.expect_items(count := source.number())
    return tuple(read(source) for _ in range(count))


def _read_optional(source: ByteSource, read: Callable[[ByteSource], _T]) -> _T | None:
    return read(source) if source.number("<B") else None


def _read_array(source: ByteSource, dtype: Any, axes: int = 0) -> Array:
    """Padded to `axes` axes, unless it is the empty array, which has none on the wire."""
    count = source.number()
    if count > (axes or _MAX_AXES):
        raise ProtocolError(f"an array in a compound message has {count} axes")
    shape = [1] * (axes - count) + source.array((count,), "<u8").tolist()[::-1]
    return source.array(tuple(shape) if count else (0,), dtype)


def _buffer(buffer: ReconBuffer) -> bytes:
    extras = (_optional(values, lambda floats: _array(floats, "<f4")) for values in (buffer.trajectory, buffer.density))
    parts = _array(buffer.data, "<c8"), *extras, _array(buffer.headers, READOUT_HEADER), buffer.sampling.tobytes()
    return b"".join(parts)


def _read_buffer(source: ByteSource) -> ReconBuffer:
    data = _read_array(source, "<c8", axes=7)
    trajectory, density = (_read_optional(source, lambda _: _read_array(source, "<f4")) for _ in range(2))
    headers = _read_array(source, READOUT_HEADER, axes=5)
    return ReconBuffer(data, headers, source.array((), SAMPLING_DESCRIPTION), trajectory, density)


def encode_recon_data(message: ReconData) -> bytes:
    return _counted([_buffer(bit.data) + _optional(bit.reference, _buffer) for bit in message.bits])


def read_recon_data(source: ByteSource) -> ReconData:
    return ReconData(_read_list(source, lambda _: ReconBit(_read_buffer(source), _read_optional(source, _read_buffer))))


def encode_image_array(message: ImageArray) -> bytes:
    texts = [struct.pack("<Q", len(xml)) + xml for xml in map(meta_xml, message.meta)]
    waveforms = _optional(message.waveforms, lambda items: _counted([b"".join(waveform_parts(w)) for w in items]))
    lines = _optional(message.readout_headers, lambda headers: _array(headers, READOUT_HEADER))
    return b"".join(
        [_array(message.data, "<c8"), _array(message.headers, IMAGE_HEADER), _counted(texts), waveforms, lines]
    )


def read_image_array(source: ByteSource) -> ImageArray:
    return ImageArray(
        _read_array(source, "<c8", axes=7),
        _read_array(source, IMAGE_HEADER, axes=3),
        _read_list(source, lambda _: parse_meta(source.text())),
        _read_optional(source, lambda _: _read_list(source, read_waveform)),
        _read_optional(source, lambda _: _read_array(source, READOUT_HEADER)),
    )


def bucket_statistics(batches: Sequence[Readouts]) -> list[dict[str, Array]]:
    """For each encoding space, the sorted values that each counter takes."""
    if not batches:
        return []
    headers = np.concatenate([batch.headers for batch in batches])
    spaces = headers["encoding_space_ref"]
    require_within("encodings", count := int(spaces.max()) + 1, "a bucket spans {} encodings", ProtocolError)
    return [{name: np.unique(headers["idx"][name][spaces == space]) for name in STATISTICS} for space in range(count)]


def _joined(arrays: Iterable[Array | None], dtype: Any) -> bytes:
    return b"".join(array.astype(dtype, copy=False).tobytes() for array in arrays if array is not None)


def encode_bucket(message: Bucket) -> bytes:
    blocks, sizes, statistics_sizes = [], [], []
    for batches in (message.data, message.reference):
        headers = _joined(map(stored_headers, batches), READOUT_HEADER)
        samples = _joined((batch.data for batch in batches), "<c8")
        trajectories = _joined((batch.trajectory for batch in batches), "<f4")
        statistics = _counted(
            [
                b"".join(struct.pack("<Q", len(values)) + values.tobytes() for values in space.values())
                for space in bucket_statistics(batches)
            ]
        )
        blocks += [headers, trajectories, samples, statistics]
        sizes += [sum(map(len, batches)), len(headers), len(samples), len(trajectories)]
        statistics_sizes.append(len(statistics))
    parts = [waveform_parts(waveform) for waveform in message.waveforms]
    waveforms = [b"".join(part[which] for part in parts) for which in (0, 1)]
    head = struct.pack("<13Q", *sizes, *statistics_sizes, len(parts), *map(len, waveforms))
    return b"".join([head, *blocks, *waveforms])


def _read_block(source: ByteSource, count: int) -> tuple[Readouts, ...]:
    headers = source.array((count,), READOUT_HEADER)
    groups = [(shape, len(list(alike))) for shape, alike in itertools.groupby(headers[list(SHAPE_FIELDS)].tolist())]
    for shape, _ in groups:
        require_readout_shape(*shape)
    trajectories = [source.array((n, samples, dims), "<f4") if dims else None for (_, samples, dims), n in groups]
    data = [source.array((n, coils, samples), "<c8") for (coils, samples, _), n in groups]
    # The statistics follow from the headers.
    require_within("encodings", spaces := source.number(), "a bucket claims {} encodings", ProtocolError)
    for _ in range(spaces * len(STATISTICS)):
        source.array((source.number(),), "<u2")
    split = np.split(headers, np.cumsum([n for _, n in groups])[:-1]) if groups else []
    return tuple(itertools.starmap(Readouts, zip(split, data, trajectories, strict=True)))


def read_bucket(source: ByteSource) -> Bucket:
    sizes = source.array((13,), "<u8").tolist()
    source.expect_items(sizes[0] + sizes[4] + sizes[10])
    data, reference = _read_block(source, sizes[0]), _read_block(source, sizes[4])
    headers = source.array((sizes[10],), WAVEFORM_HEADER)
    waveforms: list[Waveform] = [read_waveform(source, headers[n, ...]) for n in range(len(headers))]
    return Bucket(data, reference, tuple(waveforms))
