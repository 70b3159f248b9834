"""The periodic discrete wavelet transform, with its exact adjoint."""

import functools
import math
from typing import Any

import numpy as np
import scipy

from stream_recon.model.arrays import Array, Shape
from stream_recon.model.errors import DataError


@functools.lru_cache(256)
def _one_level(name: str, length: int, copies: int, direction: str) -> Any:
    """A sparse matrix that transforms `copies` consecutive signals, each to [approximation, detail]."""
    import pywt

    if name not in pywt.wavelist(kind="discrete"):
        raise DataError(f"unknown wavelet {name!r}; use one of PyWavelets' discrete names, such as bior4.4 or db4")
    identity = np.eye(length)
    if direction == "inverse":
        dense = pywt.idwt(identity[: length // 2], identity[length // 2 :], name, "periodization", axis=0)
    else:
        dense = np.concatenate(pywt.dwt(identity, name, "periodization", axis=0))
    matrix = scipy.sparse.csr_array(dense.T if direction == "adjoint" else dense, dtype=np.float32)
    return scipy.sparse.kron(scipy.sparse.identity(copies, np.float32), matrix, format="csr")


class Wavelet:
    """Transforms complex arrays (*shape, channel), coils last so that all of them share each filter tap.

    Images are padded with zeros to `padded`, a multiple of 2^levels; short axes take fewer levels. Coefficients are
    (*padded, channel), with the coarsest approximation in the corner `approximation`. The default is the 9-7
    wavelet, which is not orthogonal: its adjoint is not its inverse.
    """

    def __init__(self, shape: Shape, name: str = "bior4.4", levels: int = 4) -> None:
        self.shape = tuple(shape)
        self.name = name
        depths = [min(levels, size.bit_length() - 1) for size in self.shape]
        self.padded = tuple(-(-size // 2**depth) * 2**depth for size, depth in zip(self.shape, depths, strict=True))
        self._corners = [
            tuple(slice(size >> min(level, depth)) for size, depth in zip(self.padded, depths, strict=True))
            for level in range(max(depths) + 1)
        ]
        self._axes = [[axis for axis, depth in enumerate(depths) if depth > level] for level in range(max(depths))]
        self.approximation = self._corners[-1]

    @functools.cached_property
    def level_of(self) -> Array:
        """For each coefficient: 0 for the finest details, and the number of levels for the approximation."""
        levels = np.zeros(self.padded, int)
        for corner in self._corners[1:]:
            levels[corner] += 1
        return levels

    def forward(self, images: Array) -> Array:
        values = np.zeros((*self.padded, images.shape[-1]), np.result_type(images, np.complex64))
        values[tuple(map(slice, self.shape))] = images
        for level in range(len(self._axes)):
            values = self._apply(values, level, "forward")
        return values

    def adjoint(self, coefficients: Array) -> Array:
        return self._backward(coefficients, "adjoint")

    def inverse(self, coefficients: Array) -> Array:
        return self._backward(coefficients, "inverse")

    def _backward(self, coefficients: Array, direction: str) -> Array:
        values = coefficients.astype(np.result_type(coefficients, np.complex64))
        for level in reversed(range(len(self._axes))):
            values = self._apply(values, level, direction)
        return values[tuple(map(slice, self.shape))]

    def _apply(self, values: Array, level: int, direction: str) -> Array:
        corner = np.ascontiguousarray(values[self._corners[level]])
        parts = corner.view(corner.real.dtype)
        for axis in self._axes[level]:
            matrix = _one_level(self.name, corner.shape[axis], math.prod(corner.shape[:axis]), direction)
            parts = matrix @ parts.reshape(matrix.shape[1], -1)
        transformed = parts.view(corner.dtype).reshape(corner.shape)
        if level == 0:
            return transformed
        values[self._corners[level]] = transformed
        return values
