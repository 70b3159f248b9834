"""The covariance of a window that slides over the reference, for each plane of `planes_of`."""

import math

import numpy as np

from stream_recon.model.arrays import Array, Shape
from stream_recon.model.messages import Reference
from stream_recon.numerics.fourier import ifft, resize
from stream_recon.numerics.linalg import gram_of_blocks

_BLOCK_WINDOWS = 1024
_MAX_SLABS = 64


def reference_slabs(reference: Reference) -> list[Array]:
    """Stacks (plane, a, b, coil): the one plane (ky, kx) of a 2D scan, or a volume's planes (kz, ky) in slabs.

    The slabs divide the readout's field of view evenly. Each is thin enough to share one calibration.
    """
    data = reference.data
    if data.shape[1] == 1:
        return [np.moveaxis(data, 0, -1)]
    centre, samples = reference.centre[-1], data.shape[-1]
    length = max(2 * centre, 2 * (samples - centre) - 1, 1)
    planes = ifft(resize(data, (length,), (centre,)), (-1,)).transpose(3, 1, 2, 0)
    count = math.ceil(length / math.ceil(length / _MAX_SLABS))
    owners = np.array([slab_at(x, length, count) for x in range(length)])
    return [planes[owners == slab] for slab in range(count)]


def slab_at(x: int, length: int, slabs: int) -> int:
    """Which of `slabs` slabs holds pixel `x` of a readout of `length` pixels."""
    return (2 * x + 1) * slabs // (2 * length)


def window_covariance(slab: Array, window: Shape) -> Array:
    """The mean of v v^H over all windows v of a slab, each flattened as (a, b, coil), in double precision."""
    windows = np.lib.stride_tricks.sliding_window_view(slab, tuple(window), axis=(1, 2)).transpose(0, 1, 2, 4, 5, 3)
    planes, rows, columns = windows.shape[:3]
    step = max(_BLOCK_WINDOWS // (planes * columns), 1)
    values = math.prod(windows.shape[3:])
    total = gram_of_blocks(lambda row: windows[:, row : row + step].reshape(-1, values).T, range(0, rows, step))
    return total / (planes * rows * columns)
