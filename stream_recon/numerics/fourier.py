"""The one FFT convention: orthonormal, with the centre at index N // 2 in both domains."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy

from stream_recon.model.arrays import SPATIAL_AXES, Array
from stream_recon.numerics.threads import threads_available


def fft(image: Array, axes: Sequence[int] = SPATIAL_AXES) -> Array:
    return _centred(scipy.fft.fftn, image, axes)


def ifft(kspace: Array, axes: Sequence[int] = SPATIAL_AXES) -> Array:
    return _centred(scipy.fft.ifftn, kspace, axes)


def _centred(transform: Callable[..., Array], array: Array, axes: Sequence[int]) -> Array:
    axes = [axis for axis in axes if array.shape[axis] > 1] or axes
    shifted = np.fft.ifftshift(array, axes)
    result = transform(shifted, axes=axes, norm="ortho", overwrite_x=True, workers=threads_available())
    return np.fft.fftshift(result, axes)


def resize(array: Array, shape: Sequence[int], centre: Sequence[int] | None = None) -> Array:
    """Crop or zero-pad the last axes to `shape`, so that `centre` (by default N // 2) lands on the new N // 2."""
    old_shape = array.shape[-len(shape) :]
    source = [slice(None)] * (array.ndim - len(shape))
    target = source.copy()
    for axis, (old, new) in enumerate(zip(old_shape, shape, strict=True)):
        offset = new // 2 - (old // 2 if centre is None else centre[axis])
        start, stop = max(offset, 0), min(offset + old, new)
        source.append(slice(start - offset, stop - offset))
        target.append(slice(start, stop))
    kept = array[tuple(source)]
    if kept.shape[-len(shape) :] == tuple(shape):
        return kept
    resized = np.zeros((*array.shape[: -len(shape)], *shape), array.dtype)
    resized[tuple(target)] = kept
    return resized


def crop_fov(kspace: Array, length: int) -> Array:
    """Keep the central `length` pixels along the readout. The noise per sample is unchanged."""
    samples = kspace.shape[-1]
    options = {"norm": "ortho", "workers": threads_available()}
    # Every readout comes through here, so the four centring shifts are folded into one phase ramp.
    pixels = np.fft.ifftshift(np.arange(length) - length // 2)
    image = np.take(scipy.fft.ifft(kspace, **options), pixels, axis=-1)
    if turns := (length // 2) / length - (samples // 2) / samples:
        image *= np.exp(2j * np.pi * turns * pixels).astype(image.dtype)
    return scipy.fft.fft(image, overwrite_x=True, **options)
