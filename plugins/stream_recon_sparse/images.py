"""The wavelet coefficients of the coil images that a GRAPPA kernel makes, as an affine function of the kernel."""

from dataclasses import replace

import numpy as np

from stream_recon import Array, KSpace
from stream_recon.numerics import Wavelet, fft, gram_of_blocks, ifft
from stream_recon_grappa import Stencil
from stream_recon_grappa.reconstructor import lattice_anchors, wanted_targets

_PLANE_AXES = (0, 1)
_GRAM_BLOCK_COLUMNS = 2048


class KernelImages:
    """A frame's coefficients are `acquired + forward(weights)`, shaped (plane, a, b, coil).

    `weights` is (unknown, target, coil), for any subset of the output coils. A 2D scan is one plane (ky, kx). Of a
    volume, at most `planes` evenly spread planes (kz, ky) stand for all. In each of those, the kernel's extent along
    kx collapses into a sum of its taps under a phase ramp.
    """

    def __init__(self, kspace: KSpace, stencil: Stencil, wavelet: str, levels: int, planes: int) -> None:
        sampling = kspace.sampling
        nz, ny, nx = kspace.data.shape[1:]
        anchors = lattice_anchors(sampling, stencil)
        target, anchor, kz, ky = wanted_targets(sampling, stencil, anchors)
        self._targets, self._lines = len(stencil.targets), len(stencil.sources)
        if nz == 1:
            columns = np.arange(nx)[sampling.readout]
            data = normalised(kspace.data)
            self._sources = [stencil.gather(data, anchors, sampling.readout)]
            self._taps = np.ones((1, 1), np.complex64)
            rows = anchor[:, np.newaxis] * len(columns) + np.arange(len(columns))
            self._wanted = (rows * self._targets + target[:, np.newaxis]).ravel()
            self._places = (ky[:, np.newaxis] * nx + columns).ravel()
            known = np.moveaxis(data, 0, -1)
        else:
            count = min(planes, nx)
            x = ((np.arange(count) + 0.5) * nx / count).astype(int) - nx // 2
            data = normalised(kspace.data @ _ramps(x, nx, nx).conj().T)
            flat = replace(stencil, width=1)
            self._sources = [flat.gather(data, anchors, slice(n, n + 1)) for n in range(count)]
            self._taps = _ramps(x, stencil.width, nx)
            self._wanted, self._places = anchor * self._targets + target, kz * ny + ky
            known = data.transpose(3, 1, 2, 0)
        self.wavelet = Wavelet(known.shape[1:3], wavelet, levels)
        self.acquired = np.stack([self._analyse(plane) for plane in known])

    def _analyse(self, kspace: Array) -> Array:
        return self.wavelet.forward(ifft(kspace, _PLANE_AXES))

    def forward(self, weights: Array) -> Array:
        coils = weights.shape[-1]
        by_tap = weights.astype(np.complex64).reshape(self._lines, self._taps.shape[1], -1)
        coefficients = np.empty((*self.acquired.shape[:-1], coils), np.complex64)
        for plane, (sources, taps) in enumerate(zip(self._sources, self._taps, strict=True)):
            predicted = sources.T @ (taps @ by_tap).reshape(len(sources), -1)
            kspace = np.zeros((*self.wavelet.shape, coils), np.complex64)
            kspace.reshape(-1, coils)[self._places] = predicted.reshape(-1, coils)[self._wanted]
            coefficients[plane] = self._analyse(kspace)
        return coefficients

    def adjoint(self, coefficients: Array) -> Array:
        coils = coefficients.shape[-1]
        total: Array = np.zeros((), np.complex64)
        for plane, sources, taps in zip(coefficients, self._sources, self._taps, strict=True):
            kspace = fft(self.wavelet.adjoint(plane), _PLANE_AXES)
            # Conjugating the small factors saves a conjugate copy of the sources.
            predicted = np.zeros((sources.shape[1], self._targets * coils), np.complex64)
            predicted.reshape(-1, coils)[self._wanted] = kspace.reshape(-1, coils)[self._places].conj()
            total = total + taps[:, np.newaxis] * (sources @ predicted).reshape(self._lines, 1, -1)
        return total.conj().reshape(-1, self._targets, coils)

    def source_gram(self, magnitudes: Array) -> Array:
        """Approximates adjoint(forward(w) / magnitudes) by one matrix that serves every target and coil.

        Each wavelet level covers a ring of k-space, so a source takes the mean magnitude of the level it lies in.
        """
        level_of, shape = self.wavelet.level_of, self.wavelet.shape
        offsets = zip(np.unravel_index(self._places, shape), shape, strict=True)
        radius = np.max([np.abs(index - size // 2) / size for index, size in offsets], axis=0)
        ring = np.clip(-np.log2(2 * radius + 1e-9), 0, level_of.max()).astype(int)
        total: Array = np.zeros((), np.complex128)
        for plane, sources, taps in zip(magnitudes, self._sources, self._taps, strict=True):
            inverse_means = np.bincount(level_of.ravel()) / np.bincount(level_of.ravel(), plane.ravel())
            row_weights = np.bincount(self._wanted // self._targets, inverse_means[ring], sources.shape[1])
            by_line = (self._lines, 1, len(sources) // self._lines)
            product = _weighted_gram(sources, row_weights / self._targets).reshape(*by_line, *by_line)
            total = total + product * np.outer(taps.conj(), taps)[:, None, None, :, None]
        return total.reshape(len(self._sources[0]) * self._taps.shape[1], -1)


def _weighted_gram(sources: Array, row_weights: Array) -> Array:
    roots = np.sqrt(row_weights, dtype=np.float32)
    blocks = (slice(start, start + _GRAM_BLOCK_COLUMNS) for start in range(0, len(roots), _GRAM_BLOCK_COLUMNS))
    return gram_of_blocks(lambda block: sources[:, block] * roots[block], blocks).conj()


def _ramps(x: Array, taps: int, length: int) -> Array:
    """(x, tap): what a shift by each of `taps` centred kx offsets does to the planes at `x`."""
    return np.exp(-2j * np.pi * np.outer(x, np.arange(taps) - taps // 2) / length).astype(np.complex64)


def normalised(data: Array) -> Array:
    """Scaled to a mean sample energy of 1, so that squares fit single precision."""
    energy = np.square(np.abs(data), dtype=np.float64).mean()
    return data * np.float32(energy**-0.5 if energy else 1)
