"""Finding the calibration region in a mask, and making low-resolution images of it."""

from typing import Any

import numpy as np

from stream_recon.model.arrays import Array, Shape
from stream_recon.model.messages import Reference
from stream_recon.model.sampling import Lattice
from stream_recon.numerics.fourier import ifft, resize

Box = tuple[slice, slice]

_PEAK_OVER_EDGE = 3.0


def bounding_box(mask: Array) -> Box:
    kz, ky = np.nonzero(mask)
    return slice(int(kz.min()), int(kz.max()) + 1), slice(int(ky.min()), int(ky.max()) + 1)


def dense_centre(mask: Array, centre: tuple[int, int] | None = None) -> Box | None:
    """The gap-free (kz, ky) rectangle through `centre` with the largest area; None if the centre is missing.

    In 3D a rectangle one line thick counts for little: under 1D acceleration that is just an acquired plane.
    """
    cz, cy = centre or (mask.shape[0] // 2, mask.shape[1] // 2)
    if not mask[cz, cy]:
        return None
    before = np.cumprod(mask[:, cy::-1], axis=1).sum(axis=1)
    after = np.cumprod(mask[:, cy:], axis=1).sum(axis=1)
    # Entry (i, j) describes the rectangle over the partitions cz - i to cz + j.
    left, right = (
        np.minimum.outer(np.minimum.accumulate(reach[cz::-1]), np.minimum.accumulate(reach[cz:]))
        for reach in (before, after)
    )
    height = np.add.outer(np.arange(left.shape[0]), np.arange(left.shape[1])) + 1
    width = np.maximum(left + right - 1, 0)
    score = np.maximum(height - 2, 1e-3 * height) * np.maximum(width - 2, 1e-3 * width)
    i, j = (int(index) for index in np.unravel_index(np.argmax(score), score.shape))
    return slice(cz - i, cz + j + 1), slice(cy - int(left[i, j]) + 1, cy + int(right[i, j]))


def can_calibrate(block_shape: tuple[int, ...], lattice: Lattice | None) -> bool:
    """Whether a (kz, ky) reference block spans two cells of the lattice. With less, a kernel does not generalise."""
    lattice = lattice or Lattice(ry=2)
    steps = (lattice.rz, lattice.ry)
    return all(size > 2 * step or step == 1 for size, step in zip(block_shape, steps, strict=True))


def centre_of_separate(block: Array, by_counters: Array) -> Array | None:
    """The (kz, ky) of the k-space centre in a separately acquired block; None for a fragment that misses it.

    Such a scan may number its lines in its own way, so the counters are believed only if they point well inside,
    and not if the signal peaks clearly nearer the middle.
    """
    shape = np.array(block.shape[1:3])
    energy = np.square(np.abs(block), dtype=np.float64).sum(axis=(0, 3))
    if (np.abs(by_counters - (shape - 1) / 2) <= shape / 4).all():
        peak = np.array(np.unravel_index(energy.argmax(), energy.shape))
        return np.where(np.abs(shape // 2 - peak) + 1 < np.abs(by_counters - peak), shape // 2, by_counters)
    profiles = [energy.sum(axis=1 - axis) for axis in (0, 1) if shape[axis] > 1]
    return shape // 2 if all(p.max() > _PEAK_OVER_EDGE * max(p[0], p[-1]) for p in profiles) else None


def peaks_at_edge(block: Array) -> bool:
    """Whether the strongest line of a (coil, kz, ky, kx) block is an outermost one, as after a shifted echo."""
    energy = np.square(np.abs(block), dtype=np.float64).sum(axis=(0, 3))
    peak = np.unravel_index(energy.argmax(), energy.shape)
    return any(size > 2 and index in (0, size - 1) for index, size in zip(peak, energy.shape, strict=True))


def crest(samples: Array) -> float:
    """The highest energy of a (coil, ...) sample over the mean: a few for noise, hundreds at a k-space centre."""
    energy = np.square(np.abs(samples), dtype=np.float64).sum(axis=0)
    return float(energy.max() / energy.mean()) if energy.any() else 0.0


def central_box(shape: Shape, lines: int) -> Box:
    """At most `lines` lines about the centre along each phase-encode axis."""
    kz, ky = (slice(max(n // 2 - lines // 2, 0), min(n // 2 - lines // 2 + lines, n)) for n in shape)
    return kz, ky


def make_reference(
    data: Array, mask: Array, readout: slice, centre: tuple[int, int] | None = None, **fields: Any
) -> Reference | None:
    """The dense centre of `data` (coil, kz, ky, kx) as a Reference with `fields`; None if it is a single line."""
    cz, cy = centre or (mask.shape[0] // 2, mask.shape[1] // 2)
    box = dense_centre(mask, (cz, cy))
    if box is None or (mask[box].size == 1 and mask.size > 1):
        return None
    block_centre = (cz - box[0].start, cy - box[1].start, data.shape[-1] // 2 - readout.start)
    return Reference(data[:, box[0], box[1], readout].copy(), block_centre, **fields)


def apodised_images(reference: Reference, shape: Shape) -> Array:
    """Low-resolution coil images (coil, *shape) from the reference under a Blackman window about its centre."""
    data = reference.data
    for axis, (length, centre) in enumerate(zip(data.shape[1:], reference.centre, strict=True)):
        reach = min(centre, length - 1 - centre) + 1
        angle = np.pi * np.clip((np.arange(length) - centre) / max(reach, 1), -1, 1)
        window = (0.42 + 0.5 * np.cos(angle) + 0.08 * np.cos(2 * angle)).astype(np.float32)
        data = data * window.reshape(-1, *[1] * (2 - axis))
    images = np.empty((len(data), *shape), np.complex64)
    for coil, block in enumerate(data):
        images[coil] = ifft(resize(block, shape, reference.centre))
    return images
