"""The low-resolution coil images that coil maps are estimated from."""

import numpy as np

from stream_recon import Array, Reference
from stream_recon.numerics import ifft, resize
from stream_recon_gadgets.generic.base import spread
from stream_recon_gadgets.generic.windows import hann, separable, symmetric_hann

_BLOCK_SAMPLES = 1 << 19
# Up to this many lines, a matrix product is quicker than the transform of the padded axis.
_FEW_LINES = 64


def smooth_images(reference: Reference, coils: int | None, symmetric: bool, shape: tuple[int, ...]) -> Array:
    """Of the first `coils` coils under Hann windows. If `symmetric`, only of the lines that have a mirror image."""
    data, (*centre, middle) = reference.data[:coils], reference.centre
    sizes = list(data.shape[1:3])
    if symmetric:
        sizes = [max(2 * min(c, size - c) - 1, 1) for c, size in zip(centre, sizes, strict=True)]
    length = 2 * max(middle, data.shape[-1] - middle) + 1
    readout = symmetric_hann(length, slice(length // 2 - middle, length // 2 - middle + data.shape[-1]))
    block = resize(data, (*sizes, length), reference.centre) * separable([*map(hann, sizes), readout])

    images = np.empty((len(block), *shape), np.complex64)
    step = max(_BLOCK_SAMPLES // images[0].size, 1)
    along_y = _padded_ifft(np.eye(sizes[1], dtype=np.complex64), -2, shape[1]) if sizes[1] <= _FEW_LINES else None

    def interpolate(part: slice) -> None:
        """Padding one axis at a time spares the transforms of empty lines."""
        hybrid = _padded_ifft(_padded_ifft(block[part], -1, shape[2]), -3, shape[0])
        if along_y is None:
            images[part] = _padded_ifft(hybrid, -2, shape[1])
        else:
            np.matmul(along_y, hybrid, out=images[part])

    spread(interpolate, [slice(start, start + step) for start in range(0, len(block), step)])
    return images


def _padded_ifft(kspace: Array, axis: int, length: int) -> Array:
    padded = resize(kspace, (length, *kspace.shape[kspace.ndim + axis + 1 :]))
    return ifft(padded, (axis,)) if length > 1 else padded
