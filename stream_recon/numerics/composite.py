"""A quadratic form on every window of a k-space plane, summed into one coil-by-coil convolution.

PRUNO's N^H N and SPIRiT's (G - I)^H (G - I) are of this kind. In the image it is one small matrix for each pixel.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from stream_recon.model.arrays import Array, Shape
from stream_recon.numerics.fourier import on_all_cores
from stream_recon.numerics.solvers import Operator


@dataclass(frozen=True, eq=False)
class CompositeKernel:
    """(M d)[k] is the sum over the offsets o of taps[o] @ d[k + o], with k-space taken as periodic.

    `taps` is (a, b, coil, coil), with the offset 0 in the middle. M is Hermitian and positive semi-definite.
    """

    taps: Array

    @classmethod
    def of(cls, form: Array, window: Shape) -> "CompositeKernel":
        """d^H M d is the sum of v^H `form` v over all windows v of d, each flattened as (a, b, coil)."""
        height, width = window
        coils = len(form) // (height * width)
        blocks = form.reshape(height, width, coils, height, width, coils)
        taps = np.zeros((2 * height - 1, 2 * width - 1, coils, coils), np.complex128)
        for a, b in np.ndindex(height, width):
            taps[height - 1 - a :, width - 1 - b :][:height, :width] += blocks[a, b].transpose(1, 2, 0, 3)
        return cls(taps.astype(np.complex64))

    @property
    def live_coils(self) -> int:
        return int(np.count_nonzero(self.taps.any(axis=(0, 1, 2))))

    def transposed(self) -> "CompositeKernel":
        """For the plane with its two axes swapped."""
        return CompositeKernel(self.taps.swapaxes(0, 1))

    def column_taps(self, positions: Array) -> Array:
        """(position, a, coil, coil): what is left along a, once b is transformed to these fractions of its FOV."""
        return _transform(self.taps.swapaxes(0, 1), positions)

    def pixel_matrices(self, shape: Shape, columns: slice = slice(None)) -> Array:
        """(a, b, coil, coil) for a centred image. Ask for a few `columns` at a time: all of them are large."""
        a, b = ((np.arange(size) - size // 2) / size for size in shape)
        return _transform(self.column_taps(b[columns]).swapaxes(0, 1), a)

    def matrix_entries(self, shape: Sequence[int], rows: slice) -> Array:
        """(coil, coil, a, b): the `pixel_matrices` of a few `rows`, laid out for work on all pixels side by side."""
        a, b = ((np.arange(size) - size // 2) / size for size in shape)
        taps = _transform(self.taps, a[rows]).transpose(2, 3, 0, 1)
        return np.tensordot(taps, _phases(self.taps.shape[1], b).astype(taps.dtype), (3, 1))

    def operator(self, shape: Shape) -> Operator:
        """M on k-space (a, b, coil).

        Only b is transformed. Convolving along a is as fast as reading a matrix for each pixel, and stores none.
        """
        lines, samples = shape
        span, _, coils, _ = self.taps.shape
        weights = self.column_taps(np.arange(samples) / samples).swapaxes(2, 3).reshape(samples, span * coils, coils)
        wrapped = np.arange(-(span // 2), lines + span // 2) % lines

        def apply(kspace: Array) -> Array:
            hybrid = on_all_cores(scipy.fft.ifftn, kspace.copy(), (1,))
            padded = np.take(hybrid.swapaxes(0, 1), wrapped, axis=1).reshape(samples, -1)
            windows = np.lib.stride_tricks.sliding_window_view(padded, span * coils, axis=1)[:, ::coils]
            for first in range(span):
                # Windows a span apart do not overlap, so BLAS can read them in place.
                np.matmul(windows[:, first::span], weights, out=hybrid.swapaxes(0, 1)[:, first::span])
            return on_all_cores(scipy.fft.fftn, hybrid, (1,))

        return apply


def _phases(span: int, positions: Array) -> Array:
    return np.exp(-2j * np.pi * np.outer(positions, np.arange(span) - span // 2))


def _transform(taps: Array, positions: Array) -> Array:
    return np.tensordot(_phases(len(taps), positions).astype(taps.dtype), taps, 1)
