"""Working out from the acquired lines alone how a frame was sampled."""

import itertools
from collections.abc import Iterator

import numpy as np
import scipy
from numpy.typing import ArrayLike

from stream_recon.model.arrays import Array, as_coil_array
from stream_recon.model.errors import DataError
from stream_recon.model.header import Encoding, Space
from stream_recon.model.messages import KSpace, Noise, Reference
from stream_recon.model.sampling import Lattice, Sampling
from stream_recon.numerics.reference import central_box, dense_centre, make_reference

MAX_STEP = 16
MAX_ACCELERATION = 36
# A sparse lattice fits inside many a random pattern by chance. It is believed only if, outside the reference,
# nearly all acquired lines lie on it.
_MAX_STRAY_SHARE = 0.1
FULL_SCAN_REFERENCE_LINES = 32
# Of the samples inside acquired lines. By chance, far fewer are zero in all coils at once.
_MAX_HOLE_SHARE = 0.1
_INSPECTED_LINES = 32
_BOTH_AXES = "a plane undersampled along both of its axes must be passed as (coil, kz, ky, 1): kspace[..., None]"


def analyse_sampling(mask: Array, readout: slice, limits: Array | None = None) -> Sampling:
    """Describe `mask` (kz, ky). `limits` marks the lines that the scan set out to cover; by default all."""
    limits = np.ones_like(mask) if limits is None else limits | mask
    interior = _between(_between(mask, axis=1), axis=0)
    lattice, coset = _find_lattice(mask, interior)
    if lattice is None:
        return Sampling(mask, limits, readout, None)
    if lattice.acceleration > 1:
        # The few lines beyond the outermost acquired one are as much due as those between.
        interior = _widened(_widened(interior, lattice.rz - 1).T, lattice.ry - 1).T & limits
    return Sampling(mask, interior, readout, lattice, coset)


def _widened(mask: Array, reach: int) -> Array:
    """Along the first axis. scipy.ndimage could do it, but takes longer to import than a frame to reconstruct."""
    wider = mask.copy()
    for step in range(1, reach + 1):
        wider[step:] |= mask[:-step]
        wider[:-step] |= mask[step:]
    return wider


def _between(mask: Array, axis: int) -> Array:
    from_start = np.logical_or.accumulate(mask, axis)
    from_end = np.flip(np.logical_or.accumulate(np.flip(mask, axis), axis), axis)
    return from_start & from_end


def enclosed_lines(mask: Array) -> Array:
    """The lines that lie between acquired ones along either axis. Losing those beyond costs only resolution."""
    return (_between(mask, axis=0) | _between(mask, axis=1)) & ~mask


def energy_by_nearest(data: Array, sampling: Sampling) -> Array:
    """For each line (kz, ky) that is due: the mean sample energy of the nearest acquired line."""
    energy = np.zeros(sampling.mask.shape)
    for coil in data:
        energy += np.square(np.abs(coil[..., sampling.readout]), dtype=np.float64).mean(axis=-1)
    nearest = scipy.ndimage.distance_transform_edt(~sampling.mask, return_distances=False, return_indices=True)
    return energy[tuple(nearest)] * sampling.region / len(data)


def holds_anything(data: Array) -> bool:
    """`data.any()`, which reads it all, though one sample nearly always settles it."""
    return bool(data.size and (data[tuple(size // 2 for size in data.shape)] or data.any()))


def live_coils(data: Array) -> int:
    """How many channels of a (coil, ...) array are not all zero."""
    return sum(map(holds_anything, data))


def check_whole_readouts(data: Array, lines: Array) -> None:
    """Gaps are filled line by line, so those along the last axis would be taken for data and stay aliased."""
    kz, ky = np.nonzero(lines)
    step = -(-len(kz) // _INSPECTED_LINES)
    if data[0, kz[::step], ky[::step]].all():
        return
    held = np.asarray(data[:, kz[::step], ky[::step]].any(axis=0))
    inside = _between(held, axis=1)
    if (inside & ~held).sum() > _MAX_HOLE_SHARE * inside.sum():
        raise DataError(f"the k-space has gaps along its last axis, which must be a whole readout; {_BOTH_AXES}")


def lattices_of(acceleration: int, three_dimensional: bool) -> Iterator[Lattice]:
    for rz in range(1, min(acceleration, MAX_STEP) + 1 if three_dimensional else 2):
        ry, remainder = divmod(acceleration, rz)
        if not remainder and ry <= MAX_STEP:
            yield from (Lattice(ry, rz, shift) for shift in range(ry if three_dimensional else 1))


def _find_lattice(mask: Array, interior: Array) -> tuple[Lattice | None, int]:
    holes = np.nonzero(interior & ~mask)
    if not holes[0].size:
        return Lattice(), 0
    outer = mask.copy()
    if box := dense_centre(mask):
        outer[box] = False
    witnesses = np.nonzero(outer)
    densest_first = (lattices_of(factor, len(mask) > 1) for factor in range(2, MAX_ACCELERATION + 1))
    for lattice in itertools.chain.from_iterable(densest_first):
        acquired = np.bincount(lattice.coset(*witnesses), minlength=lattice.acceleration)
        coset = int(acquired.argmax())
        if acquired[coset] >= (1 - _MAX_STRAY_SHARE) * acquired.sum() and coset not in lattice.coset(*holes):
            return lattice, coset
    return None, 0


def acquired_lines(data: Array, mask: ArrayLike | None) -> Array:
    """`mask` as booleans (kz, ky); without one, the lines of `data` that are not all zero. They must be whole."""
    lines = _marked_lines(data, mask)
    check_whole_readouts(data, lines)
    return lines


def _marked_lines(data: Array, mask: ArrayLike | None) -> Array:
    lines = np.atleast_2d(np.asarray(data.any(axis=(0, 3)) if mask is None else mask, bool))
    if lines.shape != data.shape[1:3]:
        problem = f"the mask must have one entry for each (kz, ky) line, {data.shape[1:3]}, not {lines.shape}"
        raise DataError(f"{problem}; {_BOTH_AXES}" if lines.shape == data.shape[2:] else problem)
    if not lines.any():
        raise DataError("the k-space holds no acquired line")
    return lines


def own_reference(data: Array, sampling: Sampling, **fields: object) -> Reference | None:
    """A reference from a frame's own dense centre. Of a fully sampled frame, the low frequencies are enough."""
    mask = sampling.mask
    if sampling.kind == "full":
        mask = np.zeros_like(mask)
        box = central_box(mask.shape, FULL_SCAN_REFERENCE_LINES)
        mask[box] = sampling.mask[box]
    return make_reference(data, mask, sampling.readout, None, **fields)


def kspace_from_array(
    kspace: ArrayLike, mask: ArrayLike | None = None, reference: ArrayLike | None = None, noise: Noise | None = None
) -> KSpace:
    """A frame from a plain centred array. Without a separate `reference`, its dense centre serves as one."""
    data = as_coil_array(kspace)
    lines = _marked_lines(data, mask)
    data = data * lines[..., np.newaxis]
    sampling = analyse_sampling(lines, slice(0, data.shape[-1]))
    if reference is None:
        block = own_reference(data, sampling, noise=noise)
    else:
        acs = as_coil_array(reference, "the reference")
        if len(acs) != len(data):
            raise DataError(f"the reference has {len(acs)} coils but the k-space has {len(data)}")
        block = Reference(acs, tuple(n // 2 for n in acs.shape[1:]), "separate", noise=noise)
    space = Space(data.shape[1:], tuple(float(n) for n in data.shape[1:]))
    return KSpace(data, sampling, Encoding(space, space), noise=noise, reference=block)
