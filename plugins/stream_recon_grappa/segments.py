"""Short Fourier transforms along the readout, which turn a kernel's kx taps into one product for each frequency."""

import numpy as np

from stream_recon import Array

_STEP = 16


class Segments:
    """Covers `count` positions of a kernel `width` samples wide by windows of `length` samples, `step` apart.

    Unlike a transform of the whole readout, nothing wraps round, the kernel's spectrum stays small, and the bright
    echo's rounding stays near it. Spectra are (frequency, row, line x window).
    """

    def __init__(self, count: int, width: int, dtype: type[np.complexfloating] = np.complex64) -> None:
        self.step = min(_STEP, count) if width > 1 else 1
        self.length = self.step + width - 1
        self.count = count
        self._width = width
        self._windows = -(-count // self.step)
        self._waves = np.exp(-2j * np.pi / self.length * np.outer(*[np.arange(self.length)] * 2)).astype(dtype)

    @property
    def positions(self) -> int:
        """`count`, rounded up to whole windows."""
        return self._windows * self.step

    @property
    def samples(self) -> int:
        return self.positions + self._width - 1

    def of_samples(self, lines: Array) -> Array:
        """The spectra of the overlapping windows of (row, line, `samples`)."""
        windows = np.lib.stride_tricks.sliding_window_view(lines, self.length, axis=-1)[..., :: self.step, :]
        return (self._waves @ windows.reshape(-1, self.length).T).reshape(self.length, len(lines), -1)

    def of_positions(self, values: Array) -> Array:
        """The spectra of the disjoint pieces of (row, line, `positions`)."""
        pieces = values.reshape(-1, self.step)
        return (self._waves[:, : self.step] @ pieces.T).reshape(self.length, len(values), -1)

    def of_taps(self, taps: Array) -> Array:
        """(frequency, ...) of a kernel (width, ...) that weights the samples from each position on."""
        return np.tensordot(self._waves[:, : self._width].conj(), taps, 1)

    def to_positions(self, spectra: Array, lines: int) -> Array:
        """(row, line, `count`) from the products of `of_taps` and `of_samples`."""
        values = spectra.reshape(self.length, -1).T @ (self._waves[:, : self.step].conj() / self.length)
        return values.reshape(spectra.shape[1], lines, -1)[..., : self.count]

    def to_lags(self, spectra: Array) -> Array:
        """The correlations (width, ...) from the products of `of_positions` and the conjugate `of_samples`."""
        return np.tensordot(self._waves[: self._width] / self.length, spectra, 1)
