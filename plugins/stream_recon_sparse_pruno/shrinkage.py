"""Locally adaptive shrinkage of undecimated Haar wavelets."""

import numpy as np

from stream_recon import Array

_LEVELS = 3
_PIXEL = 2
# Of the threshold, for the two straight bands and the diagonal one, which holds least of a natural image.
_BAND_WEIGHTS = (1.0, 1.0, 1.5)
# Faint lesions lie in the real part's coarser details, so each level's threshold there is this share of the last.
_COARSER_REAL = 0.15
_IMAGINARY = 0.85


def _paired(operation: np.ufunc, values: Array, others: Array, shift: int) -> Array:
    """`operation` of each value and that of the `others` `shift` before it, round the end, without a shifted copy."""
    out = np.empty_like(values)
    shift %= len(values)
    rest = len(values) - shift
    operation(values[shift:], others[:rest], out[shift:])
    operation(values[:shift], others[rest:], out[:shift])
    return out


def _split(values: Array, shift: int) -> tuple[Array, Array]:
    return _paired(np.add, values, values, shift), _paired(np.subtract, values, values, shift)


def _merged(sums: Array, differences: Array, shift: int) -> Array:
    """The adjoint of `_split`."""
    return _paired(np.add, sums + differences, sums - differences, -shift)


def _local_energy(details: Array, row: int) -> Array:
    """Summed over 3 x 3 neighbours, with the weights 1, 2, 1 along each axis."""
    energy = np.square(details)
    for shift in (_PIXEL, -_PIXEL, row, -row):
        energy = _paired(np.add, energy, energy, shift)
    return energy


def _shrink_parts(values: Array, row: int, threshold: float, level: int = 0) -> Array:
    """Real and imaginary parts alternate, and rows are laid end to end, so that every shift is one slice."""
    if level == _LEVELS:
        return values
    along, across = 2**level * _PIXEL, 2**level * row
    smooth, *bands = (band for half in _split(values, across) for band in _split(half, along))
    for band, weight in zip(bands, _BAND_WEIGHTS, strict=True):
        # These sums are unscaled: white noise doubles at each level, and again twice in the local energy's root.
        limit = (8 * 2**level * weight * threshold) ** 3
        limits = np.complex64(limit * complex(_COARSER_REAL ** (3 * level), _IMAGINARY**3))
        cube = _local_energy(band, row)
        cube *= np.sqrt(cube)
        cube /= (cube.view(np.complex64) + limits).view(np.float32)
        band *= cube
    smooth = _shrink_parts(smooth, row, threshold, level + 1)
    merged = _merged(_merged(smooth, bands[0], along), _merged(bands[1], bands[2], along), across)
    merged *= np.float32(1 / 16)
    return merged


def shrink(image: Array, threshold: float) -> Array:
    """Each detail of a complex image (a, b) times r^3 / (r^3 + threshold^3), r being the level of those round it.

    Unlike a soft threshold, that leaves strong details their full height. Real and imaginary parts are judged apart:
    where the phase is smooth the imaginary part is empty and is removed, which halves the unknowns there.
    """
    parts = _shrink_parts(image.ravel().view(np.float32), _PIXEL * image.shape[1], threshold)
    return parts.view(np.complex64).reshape(image.shape)
