"""From buckets and ReconData back to the readouts that they were made of."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from stream_recon.gadgetron.lines import batched, single_lines
from stream_recon.model.arrays import Array
from stream_recon.model.compound import Bucket, ReconBuffer, ReconData
from stream_recon.model.errors import DataError
from stream_recon.model.messages import Message, Readouts
from stream_recon.model.records import Counters, Flag, has_flag
from stream_recon.numerics.reference import bounding_box

_BATCH_LINES = 64
_MISFIT = (
    "a buffer of the ReconData no longer matches its readout headers; "
    "put the node before GenericReconCartesianReferencePrepGadget and whatever else averages or reshapes it"
)


def unpacked(message: Bucket | ReconData) -> Iterator[Message]:
    """Each line once, though it may be both data and reference, and in the order of acquisition if that is known."""
    yield from message.waveforms
    if isinstance(message, Bucket):
        data, reference = list(single_lines(*message.data)), list(single_lines(*message.reference))
    else:
        data = [line for bit in message.bits for line in _buffer_lines(bit.data)]
        reference = [line for bit in message.bits for line in _calibration_lines(bit.reference)]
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


def _calibration_lines(reference: ReconBuffer | None) -> Iterator[Readouts]:
    """The reference's other lines are copies of imaging lines, of this buffer or of an earlier one."""
    if reference is None or not has_flag(reference.headers[_acquired(reference.headers)], Flag.CALIBRATION_ONLY).any():
        return
    if reference.headers.shape[3:] != reference.data.shape[4:6]:
        # GenericReconCartesianReferencePrepGadget crops the data to the sampled span, but not the headers.
        kz, ky = bounding_box(np.asarray(_acquired(reference.headers).any(axis=(0, 1, 2))))
        reference = replace(reference, headers=reference.headers[..., kz, ky])
    yield from (line for line in _buffer_lines(reference) if has_flag(line.headers, Flag.CALIBRATION_ONLY)[0])


def _buffer_lines(buffer: ReconBuffer) -> Iterator[Readouts]:
    if not buffer.data.size:
        return
    if buffer.headers.shape != buffer.data.shape[:3] + buffer.data.shape[4:6]:
        raise DataError(_MISFIT)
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
    # Lines are whole, or are exactly what was kept of one of them.
    resized = len(headers) and not ((length == samples) | (stop - start == samples)).any()
    if resized or (start < 0).any() or (stop > samples).any():
        raise DataError(_MISFIT)
    headers["center_sample"] = start + centre - pre
    headers["number_of_samples"], headers["discard_pre"], headers["discard_post"] = samples, start, samples - stop
    headers["trajectory_dimensions"] = 0
    rows = np.moveaxis(buffer.data, 3, -2)
    for n, place in enumerate(np.argwhere(acquired).tolist()):
        yield Readouts(headers[n : n + 1], rows[tuple(place)][np.newaxis])
