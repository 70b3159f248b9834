"""From buckets and ReconData back to the readouts that they were made of."""

from collections import Counter
from collections.abc import Iterable, Iterator

import numpy as np

from stream_recon.gadgetron.lines import batched, single_lines
from stream_recon.model.arrays import Array
from stream_recon.model.compound import Bucket, ReconBit, ReconBuffer, ReconData
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Message, Readouts
from stream_recon.model.records import Counters

_BATCH_LINES = 64
_MISFIT = (
    "the ReconData's {} no longer matches its readout headers; "
    "put the node before GenericReconCartesianReferencePrepGadget and whatever else reshapes it"
)


def unpacked(message: Bucket | ReconData) -> Iterator[Message]:
    """Each line once, though it may be both data and reference, and in the order of acquisition if that is known."""
    yield from message.waveforms
    if isinstance(message, Bucket):
        data, reference = list(single_lines(*message.data)), list(single_lines(*message.reference))
    else:
        data = [line for bit in message.bits for line in _buffer_lines(bit.data)]
        reference = [line for bit in message.bits for line in _reference_lines(bit)]
    lines = _in_order([*_without(reference, data), *data])
    for start in range(0, len(lines), _BATCH_LINES):
        yield from batched(lines[start : start + _BATCH_LINES])


def _identity(headers: Array) -> bytes:
    return b"".join(headers[name].tobytes() for name in ("flags", "scan_counter", "encoding_space_ref", "idx"))


def _without(lines: Iterable[Readouts], others: Iterable[Readouts]) -> Iterator[Readouts]:
    known = Counter(_identity(line.headers) for line in others)
    for line in lines:
        known[key := _identity(line.headers)] -= 1
        if known[key] < 0:
            yield line


def _in_order(lines: list[Readouts]) -> list[Readouts]:
    """Without scan counters: frame by frame, the reference first, so that no frame looks complete too early."""
    counters = [int(line.headers["scan_counter"][0]) for line in lines]
    if len(set(counters)) == len(lines):
        return [lines[n] for n in np.argsort(counters)]
    names = ["repetition", *(name for name in Counters._fields[1:] if name != "repetition"), "average"]
    return sorted(lines, key=lambda line: [int(line.headers["idx"][name][0]) for name in names])


def _acquired(headers: Array) -> Array:
    return headers["number_of_samples"] > 0


def _fits(buffer: ReconBuffer) -> bool:
    shape, headers = buffer.data.shape, buffer.headers[_acquired(buffer.headers)]
    lengths = headers["number_of_samples"].astype(int)
    kept = lengths - headers["discard_pre"] - headers["discard_post"]
    return buffer.headers.shape == shape[:3] + shape[4:6] and bool(((lengths == shape[-1]) | (kept <= shape[-1])).all())


def _reference_lines(bit: ReconBit) -> Iterator[Readouts]:
    reference = bit.reference
    if reference is None or not reference.data.size:
        return
    if _fits(reference):
        yield from _buffer_lines(reference)
        return
    ours, theirs = (
        {_identity(header) for header in buffer.headers[_acquired(buffer.headers)]} for buffer in (bit.data, reference)
    )
    if not theirs <= ours:
        raise DataError(_MISFIT.format("reference"))


def _buffer_lines(buffer: ReconBuffer) -> Iterator[Readouts]:
    if not buffer.data.size:
        return
    if not _fits(buffer):
        raise DataError(_MISFIT.format("k-space"))
    acquired = _acquired(buffer.headers)
    headers, samples = buffer.headers[acquired], buffer.data.shape[-1]
    length, centre, pre, post = (
        headers[name].astype(int) for name in ("number_of_samples", "center_sample", "discard_pre", "discard_post")
    )
    centre = np.where((centre == 0) | (centre >= length), length // 2, centre)
    # Where BucketToBufferGadget put the first sample that it kept.
    centred = (length == samples) & (centre == length // 2)
    start = np.where(centred, pre, int(buffer.sampling["limits"][0]["centre"]) - centre)
    stop = start + length - pre - post
    if (start < 0).any() or (stop > samples).any():
        raise DataError(_MISFIT.format("readout length"))
    headers["center_sample"] = start + centre - pre
    headers["number_of_samples"], headers["discard_pre"], headers["discard_post"] = samples, start, samples - stop
    headers["trajectory_dimensions"] = 0
    rows = np.moveaxis(buffer.data, 3, -2)
    for n, place in enumerate(np.argwhere(acquired).tolist()):
        yield Readouts(headers[n : n + 1], rows[tuple(place)][np.newaxis])
