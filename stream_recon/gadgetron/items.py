"""Between our messages and the `gadgetron` package's items. Both ways copy, since a gadget may write to its arrays."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from stream_recon.formats.image_records import PIXEL_TYPES, image_record, meta_xml, parse_meta
from stream_recon.formats.wire import Id
from stream_recon.formats.wire_compound import bucket_statistics
from stream_recon.formats.wire_records import stored_headers, waveform_parts
from stream_recon.gadgetron.lines import batched
from stream_recon.gadgetron.package import acquisition_bucket, gadgetron, ismrmrd, recon_data
from stream_recon.model.arrays import Array
from stream_recon.model.compound import SAMPLING_DESCRIPTION, Bucket, ImageArray, ReconBit, ReconBuffer, ReconData
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Image, Message, Meta, Readouts, Waveform
from stream_recon.model.records import IMAGE_HEADER, READOUT_HEADER, WAVEFORM_HEADER

IDS: dict[type[Message], Id] = {
    Readouts: Id.ACQUISITION,
    Waveform: Id.WAVEFORM,
    Image: Id.IMAGE,
    Bucket: Id.BUCKET,
    ReconData: Id.RECON_DATA,
    ImageArray: Id.IMAGE_ARRAY,
}


def item_of(message: Message) -> Any:
    """Readouts must be a single line."""
    if isinstance(message, Readouts):
        return next(_acquisitions([message]))
    if isinstance(message, Waveform):
        return _waveform_item(message)
    if isinstance(message, Image):
        return _image_item(message)
    if isinstance(message, Bucket):
        parts = [part for lines in (message.data, message.reference) for part in _block_items(lines)]
        return acquisition_bucket.AcquisitionBucket(*parts, list(map(_waveform_item, message.waveforms)))
    if isinstance(message, ReconData):
        bits = [(_buffer_item(bit.data), bit.reference and _buffer_item(bit.reference)) for bit in message.bits]
        return recon_data.ReconData([recon_data.ReconBit(*bit) for bit in bits])
    assert isinstance(message, ImageArray)
    return gadgetron.IsmrmrdImageArray(
        _reversed_copy(message.data),
        _structures(message.headers, ismrmrd.ImageHeader),
        [meta_xml(meta).decode(errors="replace") for meta in message.meta],
        None if message.waveforms is None else list(map(_waveform_item, message.waveforms)),
        _structures(message.readout_headers, ismrmrd.AcquisitionHeader),
    )


def _acquisitions(batches: Iterable[Readouts]) -> Iterator[Any]:
    for batch in batches:
        for line, header in enumerate(stored_headers(batch)):
            trajectory = None if batch.trajectory is None else batch.trajectory[line].copy()
            yield ismrmrd.Acquisition(header.tobytes(), batch.data[line].copy(), trajectory)


def _block_items(batches: tuple[Readouts, ...]) -> tuple[list[Any], list[Any]]:
    spaces = [{name: set(values.tolist()) for name, values in space.items()} for space in bucket_statistics(batches)]
    return list(_acquisitions(batches)), [acquisition_bucket.AcquisitionBucketStats(**space) for space in spaces]


def _waveform_item(waveform: Waveform) -> Any:
    return ismrmrd.Waveform(waveform_parts(waveform)[0], waveform.data)


def _image_item(image: Image) -> Any:
    texts = {
        name: [str(part) for part in value] if isinstance(value, list | tuple) else str(value)
        for name, value in image.meta.items()
    }
    item = ismrmrd.Image(image_record(image)[0].tobytes(), meta=ismrmrd.Meta(texts))
    item.data[:] = image.data
    return item


def _buffer_item(buffer: ReconBuffer) -> Any:
    return recon_data.ReconBuffer(
        *map(_reversed_copy, (buffer.data, buffer.trajectory, buffer.density)),
        _structures(buffer.headers, ismrmrd.AcquisitionHeader),
        recon_data.SamplingDescription.from_buffer_copy(buffer.sampling.tobytes()),
    )


def _reversed_copy(array: Array | None) -> Array | None:
    return None if array is None else array.copy().T


def _structures(records: Array | None, kind: Any) -> Array | None:
    if records is None:
        return None
    content, offsets = records.tobytes(), range(0, records.nbytes, records.itemsize)
    structures = np.fromiter((kind.from_buffer_copy(content, offset) for offset in offsets), object, records.size)
    return structures.reshape(records.shape).T


def message_of(item: Any) -> Message:
    if isinstance(item, ismrmrd.Acquisition):
        return _readouts(item)
    if isinstance(item, ismrmrd.Waveform):
        return _waveform(item)
    if isinstance(item, ismrmrd.Image):
        return _image(item)
    if isinstance(item, acquisition_bucket.AcquisitionBucket):
        return Bucket(_batches(item.data), _batches(item.ref), tuple(map(_waveform, item.waveforms or ())))
    if isinstance(item, recon_data.ReconData):
        return ReconData(tuple(ReconBit(_buffer(bit.data), bit.ref and _buffer(bit.ref)) for bit in item.bits))
    if isinstance(item, gadgetron.IsmrmrdImageArray):
        return ImageArray(
            _array(item.data, np.complex64, 7),
            _records(item.headers, IMAGE_HEADER, 3),
            tuple(map(_meta, () if item.meta is None else item.meta)),
            None if item.waveform is None else tuple(map(_waveform, item.waveform)),
            None if item.acq_headers is None else _records(item.acq_headers, READOUT_HEADER),
        )
    raise TypeError(f"no writer takes an item of the type {type(item).__name__}")


def _record(structure: Any, dtype: np.dtype[np.void]) -> Array:
    return np.frombuffer(bytearray(structure), dtype).reshape(())


def _readouts(item: Any) -> Readouts:
    trajectory = item.traj[np.newaxis].astype(np.float32) if item.traj.size else None
    data = item.data[np.newaxis].astype(np.complex64, order="C")
    if not data.size:
        raise DataError("the gadget sent an acquisition without samples")
    return Readouts(_record(item.getHead(), READOUT_HEADER).reshape(1), data, trajectory)


def _batches(items: Iterable[Any] | None) -> tuple[Readouts, ...]:
    return tuple(batch for batch in batched(map(_readouts, items or ())) if isinstance(batch, Readouts))


def _waveform(item: Any) -> Waveform:
    return Waveform(_record(item.getHead(), WAVEFORM_HEADER), item.data.astype(np.uint32))


def _image(item: Any) -> Image:
    # The package's type for 32-bit integers has 64 bits.
    dtype = item.data.dtype if item.data.dtype in PIXEL_TYPES.values() else PIXEL_TYPES[item.data_type]
    return Image(item.data.astype(dtype, order="C"), _record(item.getHead(), IMAGE_HEADER), _meta(item.meta))


def _meta(meta: str | bytes | Mapping[str, Any]) -> Meta:
    if not isinstance(meta, Mapping):
        return parse_meta(meta.encode() if isinstance(meta, str) else meta)

    def text(value: Any) -> str:
        return "" if value is None else str(value)

    return {name: list(map(text, value)) if isinstance(value, list) else text(value) for name, value in meta.items()}


def _buffer(item: Any) -> ReconBuffer:
    return ReconBuffer(
        _array(item.data, np.complex64, 7),
        _records(item.headers, READOUT_HEADER, 5),
        _record(item.sampling, SAMPLING_DESCRIPTION),
        *(None if values is None else _array(values, np.float32) for values in (item.trajectory, item.density)),
    )


def _padded(array: Array, axes: int) -> Array:
    if axes and array.ndim > axes:
        raise DataError(f"the gadget sent an array of the shape {array.shape[::-1]} where at most {axes} axes fit")
    return array if array.shape == (0,) else array.reshape((1,) * (axes - array.ndim) + array.shape)


def _array(values: Any, dtype: Any, axes: int = 0) -> Array:
    return _padded(np.asarray(values).T.astype(dtype, order="C"), axes)


def _records(structures: Any, dtype: np.dtype[np.void], axes: int = 0) -> Array:
    held = np.asarray(structures, dtype=object).T
    return _padded(np.frombuffer(bytearray().join(map(bytes, held.flat)), dtype).reshape(held.shape), axes)
