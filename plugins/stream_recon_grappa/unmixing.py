"""A kernel in the image domain, where filling k-space and combining the coils is one weighted sum for each pixel."""

from collections.abc import Iterator

import numpy as np

from stream_recon import Array, Lattice, Sampling
from stream_recon.numerics import map_blocks, resize
from stream_recon_grappa.kernel import GrappaKernel, Stencil

_BLOCK_PIXELS = 4096
_ROUNDING = 1e-10


def _waves(length: int, shifts: Array) -> Array:
    """(pixel, shift): what moving k-space by each shift multiplies the image by."""
    return np.exp(2j * np.pi / length * np.outer(np.arange(length) - length // 2, shifts)).astype(np.complex64)


class ImageKernel:
    """The convolution that `weights` describe, as a coil-by-coil matrix for each pixel of a (z, y, x) image.

    It is kept as factors: the matrix at a pixel is the sum of `along_readout[x]` times `of_rows(z, y)`.
    """

    def __init__(self, stencil: Stencil, weights: Array, shape: tuple[int, ...], kept: int | None = None) -> None:
        """Only the first `kept` target coils are made, by default all."""
        sources, targets = len(stencil.sources), len(stencil.targets)
        taps = weights.reshape(sources, stencil.width, -1, targets, weights.shape[1] // targets)[..., :kept]
        self._taps = np.ascontiguousarray(taps.transpose(0, 3, 2, 1, 4), np.complex64)
        shifts = (stencil.targets - stencil.sources[:, np.newaxis]).reshape(-1, 2)
        self._along_z, self._along_y = _waves(shape[0], shifts[:, 0]), _waves(shape[1], shifts[:, 1])
        self.along_readout = _waves(shape[2], stencil.width // 2 - np.arange(stencil.width))

    def of_rows(self, z: Array, y: Array) -> Array:
        """(row, source coil, kx offset, target coil)"""
        waves = self._along_z[z] * self._along_y[y]
        return (waves @ self._taps.reshape(waves.shape[1], -1)).reshape(len(waves), *self._taps.shape[2:])


def _predicted_part(stencil: Stencil, taps: Array, combination: Array) -> Array:
    """The unmixing weights of the predicted lines alone."""
    kept, nz, ny, nx = combination.shape
    coils = len(taps) // stencil.unknowns(1)
    image_kernel = ImageKernel(stencil, taps, (nz, ny, nx), kept)
    rows = combination.reshape(kept, -1, nx).swapaxes(0, 1)
    weights = np.empty((coils, nz * ny, nx), np.complex64)
    step, waves = max(_BLOCK_PIXELS // nx, 1), image_kernel.along_readout.T[:, np.newaxis].copy()

    def fill(start: int) -> None:
        block = slice(start, start + step)
        matrices = image_kernel.of_rows(*np.divmod(np.arange(nz * ny)[block], ny))
        modulated = np.multiply(rows[block, np.newaxis], waves, order="C").reshape(len(matrices), -1, nx)
        np.matmul(matrices.reshape(len(matrices), coils, -1), modulated, out=weights[:, block].swapaxes(0, 1))

    for _ in map_blocks(fill, range(0, nz * ny, step)):
        pass
    return weights.reshape(coils, nz, ny, nx)


def unmixing_weights(kernel: GrappaKernel, combination: Array) -> Array:
    """Weights (coil, z, y, x) for the aliased coil images, which must hold the lines of the lattice and no others.

    Their weighted sum is that of the filled images under `combination`, which may cover only the first coils.
    Unlike the reconstructor, the kernel wraps round the edges of k-space.
    """
    weights = _predicted_part(kernel.stencil, kernel.weights, combination)
    if kernel.stencil.targets.any(axis=1).all():
        # No target is the anchor, so the acquired lines pass as they are.
        weights[: len(combination)] += combination
    return weights


def noise_paths(kernel: GrappaKernel, sampling: Sampling, combination: Array) -> Iterator[Array]:
    """Unmixing weights whose noise powers add up to that of the frame as the reconstructor fills it.

    A line reaches the image by itself, and through each (source, target) pair of the kernel whose target is missing.
    Which pairs those are differs near the reference and the edges. The eigenvectors of how often two ways occur
    together are independent paths, and there are no more of them than ways.
    """
    stencil, lines = kernel.stencil, np.argwhere(sampling.mask)
    shown = resize(resize(np.ones_like(sampling.mask), combination.shape[1:3]), sampling.mask.shape)
    shifts = (stencil.targets - stencil.sources[:, np.newaxis]).reshape(-1, 2)
    margin = np.abs(shifts).max()
    kz, ky = np.moveaxis(lines[:, np.newaxis] + shifts + margin, -1, 0)
    on_lattice = kernel.lattice.coset(*lines.T) == sampling.coset
    feeds = np.pad(sampling.missing & shown, margin)[kz, ky] & on_lattice[:, np.newaxis]
    ways = np.column_stack([shown[sampling.mask], feeds]).astype(float)
    counts, mixtures = np.linalg.eigh(ways.T @ ways)
    taps = kernel.weights.reshape(len(stencil.sources), -1, len(stencil.targets), len(combination))
    for path in (mixtures * np.sqrt(counts.clip(0))).T[counts > _ROUNDING * counts[-1]].astype(np.float32):
        weighted = taps * path[1:].reshape(len(stencil.sources), 1, -1, 1)
        yield _predicted_part(stencil, weighted.reshape(kernel.weights.shape), combination) + path[0] * combination


def g_factor(weights: Array, lattice: Lattice) -> Array:
    """The noise gain (z, y, x) of unmixing weights beyond sqrt(R), for white noise and a combination of unit norm."""
    return np.linalg.norm(weights, axis=0) / np.float32(lattice.acceleration)
