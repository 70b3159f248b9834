"""How well a reconstructor predicts acquired lines that are held out, as a check on the lines that it filled in.

The sampling pattern is moved onto filled lines, and the method must get the acquired ones back from those. A small
piece of k-space is enough: the bright centre, beside a strip from the readout's dim end, where the miss is noise.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.header import Space
from stream_recon.model.messages import KSpace
from stream_recon.numerics.moved_pattern import MovedPattern, moved_pattern
from stream_recon.numerics.noise_level import noise_deviation

HELD_OUT_ERROR = "HeldOutError"
ALIASED_ERROR = 0.09
# Zero-filling misses all of the held-out signal, however small a part of the image that is.
_USELESS_SHARE = 0.8
_NEGLIGIBLE_ERROR = 0.02
# Aliasing shows once its power is this many times that of the noise.
_VISIBLE_OVER_NOISE = 2.0
# A miss in the dim strip counts as amplified noise up to this many times the noise's power. More is garbage.
_MAX_NOISE_GAIN = 25.0
# Assumed where the readout is too short to show it.
_USUAL_NOISE_GAIN = 4.0
_LEAST_NOISE_SHARE = 0.2
_BRIGHT_COLUMNS = 20
_DIM_COLUMNS = 12
_SEAM_COLUMNS = 3
_LEAST_COLUMNS = 16


@dataclass(frozen=True)
class HeldOut:
    """The miss beyond noise: as the relative `error` that it implies, and as a `share` of the held-out signal."""

    error: float = 0.0
    share: float = 0.0
    above_noise: bool = False

    @property
    def warning(self) -> str:
        if self.above_noise and self.share > _USELESS_SHARE and self.error > _NEGLIGIBLE_ERROR:
            finding = "held-out lines are predicted hardly better than by zeros, or worse"
        elif self.above_noise and self.error > ALIASED_ERROR:
            finding = "held-out lines are predicted poorly"
        else:
            return ""
        return (
            f"the image is likely to be aliased: {finding} ({HELD_OUT_ERROR} {self.error:.2g}). Usual causes are too "
            "high an acceleration, too few reference lines, motion since the reference, and too high a penalty"
        )


@dataclass(frozen=True)
class _Columns:
    """The frame's `kx` that the piece has. Among those, `bright` and `dim` are clear of the seams."""

    kx: Array
    bright: Array
    dim: Array


def _power(samples: Array) -> Array:
    """Summed over the coils, in double precision: squares of raw samples can leave float32's range."""
    return np.square(np.abs(samples), dtype=np.float64).sum(axis=0)


def _columns(kspace: KSpace) -> _Columns:
    lines = np.argwhere(kspace.mask)
    kz, ky = lines[np.square(lines - np.array(kspace.mask.shape) // 2).sum(axis=1).argmin()]
    profile = _power(kspace.data[:, kz, ky])
    kx = np.flatnonzero(profile) if profile.any() else np.arange(len(profile))[kspace.sampling.readout]
    peak, index = int(profile[kx].argmax()), np.arange(len(kx))
    if len(kx) < _LEAST_COLUMNS:
        return _Columns(kx, index, index[:0])
    if len(kx) < _BRIGHT_COLUMNS + 2 * _DIM_COLUMNS:
        nearest_first = index[1:-1][np.abs(index[1:-1] - peak).argsort(kind="stable")]
        return _Columns(kx, nearest_first[: len(kx) // 3], nearest_first[-len(kx) // 6 :])
    start = min(max(peak - _BRIGHT_COLUMNS // 2, 0), len(kx) - _BRIGHT_COLUMNS)
    far = kx[:_DIM_COLUMNS] if 2 * peak >= len(kx) else kx[-_DIM_COLUMNS:]
    # The echo lies in the middle of the piece, where methods expect it.
    side = _DIM_COLUMNS // 2
    chosen = np.concatenate([far[side:], kx[start : start + _BRIGHT_COLUMNS], far[:side]])
    clear = np.arange(side - _SEAM_COLUMNS - 1)
    bright = np.arange(side + _SEAM_COLUMNS, side + _BRIGHT_COLUMNS - _SEAM_COLUMNS)
    return _Columns(chosen, bright, np.concatenate([clear, len(chosen) - 1 - clear]))


def held_out(kspace: KSpace, filled: Array, predict: Callable[[KSpace], Array], whole: bool = False) -> HeldOut:
    """`predict` fills a frame in the way that made `filled` of `kspace`. With `whole` it gets one of the same size."""
    pattern, columns = moved_pattern(kspace.sampling, whole), _columns(kspace)
    if not pattern.held_out.any():
        return HeldOut()
    kz, ky = pattern.lines
    acquired, piece = (np.ascontiguousarray(data[:, kz, ky][..., columns.kx]) for data in (kspace.data, filled))
    if whole:
        sampling = replace(pattern.sampling, readout=kspace.sampling.readout)
        trial = replace(kspace, data=filled * sampling.mask[..., np.newaxis], sampling=sampling)
        predicted = predict(trial)[..., columns.kx]
    else:
        sampling = replace(pattern.sampling, readout=slice(0, len(columns.kx)))
        space = Space(piece.shape[1:], kspace.encoding.encoded.fov_mm)
        encoding = replace(kspace.encoding, encoded=space, recon=space, limits={})
        trial = replace(kspace, data=piece * sampling.mask[..., np.newaxis], sampling=sampling, encoding=encoding)
        predicted = predict(trial)
    known = np.where(pattern.acquired[..., np.newaxis], acquired, piece)
    return _judge(kspace, _power(known), _power(predicted - known), pattern, columns)


def _judge(kspace: KSpace, power: Array, miss: Array, pattern: MovedPattern, columns: _Columns) -> HeldOut:
    """`power` and `miss` are (kz, ky, kx) of the piece."""
    has_strip = bool(len(columns.dim))
    if has_strip:
        dim = level = float(power[pattern.acquired][:, columns.dim].mean())
        if kspace.noise:
            # A short readout still has signal at its ends. A noise scan tells how much, but may be mis-scaled.
            level = float(np.clip(kspace.noise.covariance.trace().real, _LEAST_NOISE_SHARE * dim, dim))
    else:
        dim = level = 2 * len(kspace.data) * noise_deviation(kspace) ** 2
    if power[pattern.acquired][:, columns.bright].mean() <= _VISIBLE_OVER_NOISE * dim:
        return HeldOut()

    def beyond_noise(values: Array, lines: Array, usual_gain: float = _USUAL_NOISE_GAIN) -> float:
        floor = values[lines][:, columns.dim].mean() if has_strip else usual_gain * level
        return max(float(values[lines][:, columns.bright].mean() - min(floor, _MAX_NOISE_GAIN * dim)), 0.0)

    signal = max(beyond_noise(power, pattern.held_out, 1.0), level)
    missed = worst = beyond_noise(miss, pattern.held_out)
    # A method that merely copies lines gets its sources back, but contradicts itself on the other lines.
    if (again := pattern.missing & ~pattern.sampling.mask).any():
        worst = max(missed, beyond_noise(miss, again))
    # Each missing line is taken to be as bright as the held-out ones, and as badly missed.
    count = int(pattern.missing.sum())
    total = power[pattern.acquired][:, columns.bright].mean(axis=-1).sum() + count * signal
    share = math.sqrt(missed / signal) if signal else 0.0
    return HeldOut(math.sqrt(count * worst / total), share, worst > _VISIBLE_OVER_NOISE * level)
