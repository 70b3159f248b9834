"""Locally adaptive shrinkage of undecimated Haar wavelets."""

import numpy as np

from stream_recon import Array

LEVELS = 3
LV = 0.5
PW = 2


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
    """Summed over 4 x 4 neighbours with the weights 1, 2, 1."""
    energy = np.square(details)
    for shift in (1, -1, width, -width):
        energy = _paired(np.add, energy, shift)
    return energy


def _shrink_real(values: Array, width: int, threshold: float, level: int = 0) -> Array:
    """Rows are laid end to end, so that every shift is one contiguous slice."""
    if level == LEVELS:
        return values
    along, across = 2**level, 2**level * width
    sums, differences = _paired(np.add, values, across), _paired(np.subtract, values, across)
    bands = [
        _paired(np.subtract, sums, along),
        _paired(np.add, differences, along),
        _paired(np.subtract, differences, along),
    ]
    limit = np.float32(16 * (2 * threshold * (4 * LV) ** level) ** 2)
    for band in bands:
        energy = _local_energy(band, width)
        if PW == 2:
            band *= energy
            energy += limit
            band /= energy
        else:
            band /= 1 + (limit / (energy + np.float32(1e-20))) ** np.float32(PW / 2)
    smooth = _shrink_real(_paired(np.add, sums, along), width, threshold, level + 1)
    merged = _merged(_merged(smooth, bands[0], along), _merged(bands[1], bands[2], along), across)
    merged *= np.float32(1 / 16)
    return merged


def shrink(images: Array, threshold: float) -> Array:
    """Complex (mode, a, b)."""
    shrunk = np.empty_like(images)
    for image, out in zip(images, shrunk, strict=True):
        out.real, out.imag = (
            _shrink_real(part.flatten(), image.shape[1], threshold).reshape(image.shape)
            for part in (image.real, image.imag)
        )
    return shrunk
