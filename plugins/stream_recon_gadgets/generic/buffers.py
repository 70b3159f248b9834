"""Reading, averaging and cropping sorted k-space, whose axes are (slice, S, N, coil, kz, ky, kx)."""

from dataclasses import replace

import numpy as np

from stream_recon import Array, DataError, Encoding, Limit, PackedLines, ReconBit, ReconBuffer

Place = tuple[int, ...]

_OWN_GRID_MODES = ("embedded", "separate", "external", "other")


def limits_of(buffer: ReconBuffer) -> list[Limit]:
    """For (kz, ky, kx)."""
    return [Limit(low, high, centre) for low, centre, high in buffer.sampling["limits"].tolist()[::-1]]


def extent(limit: Limit, length: int) -> slice:
    """The sampled part of an axis. Limits that do not fit it are passed over."""
    return slice(limit.minimum, limit.maximum + 1) if 0 <= limit.minimum <= limit.maximum < length else slice(0, length)


def span_of(lines: Array) -> tuple[slice, slice]:
    """The (kz, ky) box round the lines of all frames."""
    kz, ky = np.nonzero(lines.reshape(-1, *lines.shape[-2:]).any(axis=0))
    return slice(int(kz.min()), int(kz.max()) + 1), slice(int(ky.min()), int(ky.max()) + 1)


def reference_of(bit: ReconBit) -> ReconBuffer | None:
    return bit.reference if bit.reference and bit.reference.size else None


def place_of(index: int, bit: ReconBit) -> Place:
    """The encoding space and the slices. Only buffers of one place can share a reference."""
    headers = (bit.data if bit.data.size else bit.reference or bit.data).headers
    return index, *_slices_in(headers)


def _slices_in(headers: Array) -> list[int]:
    return [*np.unique(headers["idx"]["slice"][headers["number_of_samples"] > 0]).tolist()]


def check_pair(data: tuple[int, ...], reference: tuple[int, ...]) -> None:
    for axis, what in ((0, "slices"), (3, "coils")):
        if data[axis] != reference[axis]:
            raise DataError(f"the data have {data[axis]} {what} but the reference has {reference[axis]}")


def check_slices(buffer: ReconBuffer, reference: ReconBuffer) -> None:
    """Each buffer starts at its own lowest slice, so equal numbers of slices may still be different ones."""
    for own, other in zip(buffer.headers, reference.headers, strict=False):
        imaged, calibrated = _slices_in(own), _slices_in(other)
        if len(buffer.headers) > 1 and imaged and calibrated and imaged != calibrated:
            raise DataError(f"slice {imaged[0]} would be calibrated with the reference lines of slice {calibrated[0]}")


def is_accelerated(encoding: Encoding) -> bool:
    return encoding.acceleration != (1, 1)


def is_interleaved(encoding: Encoding) -> bool:
    return is_accelerated(encoding) and encoding.calibration_mode == "interleaved"


def shares_the_centre(encoding: Encoding) -> bool:
    """Whether the reference is made of the frames themselves, and not a block of lines round its own middle."""
    return not is_accelerated(encoding) or encoding.calibration_mode not in _OWN_GRID_MODES


def averaged(lines: PackedLines, over_s: bool, over_n: bool, interleaved: bool) -> PackedLines:
    """The mean over S and N. Each line is averaged over only the frames that have it, or its weight would ghost."""
    count = lines.shape[:3]
    axes = tuple(axis for axis, wanted in ((1, over_s), (2, over_n)) if wanted and count[axis] > 1)
    if not axes:
        return lines
    held, weights = lines.acquired, np.ones(lines.numbers.shape, np.float32)
    shares = np.ones((count[1], 1, 1, 1), np.float32)
    if 2 in axes:
        if interleaved:
            # Gadgetron's count runs on from one S to the next, so the later ones weigh less.
            shares /= shares.cumsum(axis=0)
        weights *= shares / np.maximum(held.sum(axis=2, keepdims=True), 1)
        held = np.asarray(held.any(axis=2, keepdims=True))
    if 1 in axes:
        totals = (held * shares).sum(axis=1, keepdims=True)
        weights /= np.where(totals > 0, totals, 1)
    present = np.asarray(lines.present.any(axis=axes, keepdims=True))
    sums = np.zeros((present.sum(), lines.shape[3], lines.shape[-1]), np.complex64)
    mean = PackedLines.at(present, [sums])
    targets = np.broadcast_to(mean.numbers, weights.shape)
    for plane in np.ndindex(weights.shape[:4]):
        own = lines.numbers[plane] >= 0
        sums[targets[plane][own]] += lines.take(lines.numbers[plane][own]) * weights[plane][own, np.newaxis, np.newaxis]
    return mean


def cropped(buffer: ReconBuffer, keep_centre: bool) -> ReconBuffer:
    """A view of the sampled lines and columns. The readout's limits go on saying where those columns were.

    Unless `keep_centre`, the middle of the lines becomes their centre.
    """
    lines = buffer.lines.acquired
    if not lines.any():
        raise DataError("the reference lines are all zero, so nothing can be calibrated")
    *phase_limits, readout = limits_of(buffer)
    box, columns = span_of(lines), extent(readout, buffer.shape[-1])
    sampling = buffer.sampling.copy()
    for axis, part, limit in zip((2, 1), box, phase_limits, strict=True):
        count, inside = part.stop - part.start, part.start <= limit.centre < part.stop
        sampling["limits"][axis] = 0, limit.centre - part.start if keep_centre and inside else count // 2, count - 1
    if readout.count != columns.stop - columns.start:
        sampling["limits"][0] = 0, columns.stop // 2, columns.stop - 1
    return replace(buffer, data=buffer.lines.part((*[slice(None)] * 3, *box), columns), sampling=sampling)
