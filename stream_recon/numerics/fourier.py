"""The one FFT convention: orthonormal, with the centre at index N // 2 in both domains."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
import scipy

from stream_recon.model.arrays import SPATIAL_AXES, Array
from stream_recon.numerics.threads import map_blocks

_COIL_GROUPS = 8
_WORTH_THREADS = 1 << 18
_MOST_BLOCKS = 16


def fft(image: Array, axes: Sequence[int] = SPATIAL_AXES) -> Array:
    return _centred(scipy.fft.fftn, image, axes)


def ifft(kspace: Array, axes: Sequence[int] = SPATIAL_AXES) -> Array:
    return _centred(scipy.fft.ifftn, kspace, axes)


def _centred(transform: Callable[..., Array], array: Array, axes: Sequence[int]) -> Array:
    axes = [axis for axis in axes if array.shape[axis] > 1] or axes
    if not np.iscomplexobj(array) or any(array.shape[axis] % 2 for axis in axes):
        return np.fft.fftshift(on_all_cores(transform, np.fft.ifftshift(array, axes), axes, "ortho"), axes)
    # Along an even axis a shift by half is a change of every other sign in the other domain, which needs no copy.
    signs = [_signs(array.shape[axis], array.ndim - 1 - axis % array.ndim) for axis in axes]
    before = functools.reduce(np.multiply, signs)
    result = on_all_cores(transform, array * before, axes, "ortho")
    result *= -before if sum(array.shape[axis] // 2 for axis in axes) % 2 else before
    return result


def on_all_cores(transform: Callable[..., Array], array: Array, axes: Sequence[int], norm: str = "backward") -> Array:
    """SciPy's `fftn` or `ifftn`, which may overwrite `array`.

    SciPy's own threads are never started: they restart in each forked process, and can deadlock its next fork.
    """
    free = [axis for axis, size in enumerate(array.shape) if size > 1 and not {axis, axis - array.ndim} & set(axes)]
    if not free or array.size < _WORTH_THREADS or not np.iscomplexobj(array):
        return transform(array, axes=axes, norm=norm, overwrite_x=True)

    def in_place(part: Array) -> None:
        part[...] = transform(part, axes=axes, norm=norm, overwrite_x=True)

    blocks = min(array.shape[free[0]], array.size // (_WORTH_THREADS // 2), _MOST_BLOCKS)
    for _ in map_blocks(in_place, np.array_split(array, blocks, free[0])):
        pass
    return array


def _signs(length: int, later_axes: int) -> Array:
    return np.tile(np.array([1, -1], np.complex64), length // 2).reshape(-1, *[1] * later_axes)


def image_norm(kspace: Array, shape: Sequence[int]) -> Array:
    """The root sum of squares of the images of (coil, ...) k-space, resized to `shape`, without holding them all."""

    def energy(coils: Array) -> Array:
        # In double precision: squares of raw samples can leave float32's range.
        total = np.zeros((*shape[:-1], 2 * shape[-1]))
        for coil in coils:
            # Where k-space has its centre changes only the phase.
            image = scipy.fft.ifftn(resize(coil, shape), axes=axes, norm="ortho")
            total += np.square(image.view(image.real.dtype), dtype=np.float64)
        return total[..., ::2] + total[..., 1::2]

    axes = [axis for axis, size in enumerate(shape) if size > 1] or None
    groups = np.array_split(kspace, min(len(kspace), _COIL_GROUPS))
    return np.fft.fftshift(np.sqrt(functools.reduce(np.add, map_blocks(energy, groups))).astype(np.float32))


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
    # On one thread: waking a second takes longer than a line's transform, and other stages keep the cores busy.
    samples, half = kspace.shape[-1], length // 2
    if samples == 2 * length == 4 * half:
        # The usual case needs only short transforms: it is the even samples plus the odd ones moved on by a half.
        image = scipy.fft.ifft(kspace[..., 1::2])
        image *= _half_sample_ramp(length)
        cropped: Array = scipy.fft.fft(image, overwrite_x=True)
        cropped += kspace[..., ::2]
        cropped *= 0.5**0.5
        return cropped
    whole = scipy.fft.ifft(kspace, norm="ortho")
    image = np.concatenate([whole[..., : length - half], whole[..., samples - half :]], axis=-1)
    # The four centring shifts are folded into one phase ramp.
    if turns := half / length - (samples // 2) / samples:
        image *= np.exp(2j * np.pi * turns * np.fft.ifftshift(np.arange(length) - half)).astype(image.dtype)
    return scipy.fft.fft(image, norm="ortho", overwrite_x=True)


@functools.lru_cache(16)
def _half_sample_ramp(length: int) -> Array:
    return np.exp(1j * np.pi * np.fft.fftfreq(length)).astype(np.complex64)
