"""Locally adaptive shrinkage of undecimated Haar wavelets."""

import numpy as np

from stream_recon import Array

_LEVELS = 3
# Of the threshold, for the two straight bands and the diagonal one, which holds least of a natural image.
_BAND_WEIGHTS = (1.0, 1.0, 1.5)


def _paired(operation: np.ufunc, values: Array, shift: int, out: Array | None = None) -> Array:
    """`operation` of each value and the one `shift` before it, round the last axis, without a shifted copy."""
    out = np.empty_like(values) if out is None else out
    shift %= values.shape[-1]
    rest = values.shape[-1] - shift
    operation(values[..., shift:], values[..., :rest], out=out[..., shift:])
    operation(values[..., :shift], values[..., rest:], out=out[..., :shift])
    return out


def _merged(sums: Array, differences: Array, shift: int) -> Array:
    """The adjoint of taking both of those with `_paired`."""
    merged = sums + differences
    merged += np.roll(sums - differences, -shift, axis=-1)
    return merged


def _local_energy(details: Array, width: int) -> Array:
    """Summed over 3 x 3 neighbours, with the weights 1, 2, 1 along each axis."""
    energy = np.square(details)
    for shift in (1, -1, width, -width):
        energy = _paired(np.add, energy, shift)
    return energy


def _shrink_real(values: Array, width: int, threshold: float, level: int = 0) -> Array:
    """Rows are laid end to end, so that every shift is one contiguous slice."""
    if level == _LEVELS:
        return values
    along, across = 2**level, 2**level * width
    sums, differences = _paired(np.add, values, across), _paired(np.subtract, values, across)
    bands = [
        _paired(np.subtract, sums, along),
        _paired(np.add, differences, along),
        _paired(np.subtract, differences, along),
    ]
    for band, weight in zip(bands, _BAND_WEIGHTS, strict=True):
        # These sums are unscaled: white noise doubles at each level, and again twice in the local energy's root.
        limit = np.float32(8 * 2**level * weight * threshold) ** 3
        cube = _local_energy(band, width)
        cube *= np.sqrt(cube)
        band *= cube
        cube += limit
        band /= cube
    smooth = _shrink_real(_paired(np.add, sums, along), width, threshold, level + 1)
    merged = _merged(_merged(smooth, bands[0], along), _merged(bands[1], bands[2], along), across)
    merged *= np.float32(1 / 16)
    return merged


def shrink(images: Array, threshold: float) -> Array:
    """Each detail of complex images (mode, a, b) times r^3 / (r^3 + threshold^3), r being the level of those round it.

    Unlike a soft threshold, that leaves strong details their full height. Real and imaginary parts are judged apart:
    where the phase is smooth the imaginary part is empty and is removed, which halves the unknowns there.
    """
    shrunk = np.empty_like(images)
    for image, out in zip(images, shrunk, strict=True):
        out.real, out.imag = (
            _shrink_real(part.flatten(), image.shape[1], threshold).reshape(image.shape)
            for part in (image.real, image.imag)
        )
    return shrunk
