"""Bringing a pipeline's images onto another's grid and scale. Whatever has to be done to them is put into words."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from stream_recon.model.arrays import Array, Shape
from stream_recon.model.errors import DataError
from stream_recon.numerics.fourier import fft, ifft, resize
from stream_recon.report.running import Stack

# As in the metric `nrmse`.
_OBJECT_SHARE = 0.1
_CLEARLY_ALIKE = 0.995
# A symmetric or aliased image fits several ways. It is turned only if that leaves far less unexplained.
_MARKED_GAIN = 0.5
_MIN_LIKENESS = 0.7
_FLIPS = ("", "flipped", "mirrored about the centre pixel")


def object_of(pixels: Array) -> Array:
    return pixels > _OBJECT_SHARE * np.percentile(pixels, 99)


def gain_onto(pixels: Array, target: Array) -> float:
    """One least-squares factor for all frames, so that a wrong intensity of one frame still counts as an error."""
    inside = object_of(target)
    own, wanted = pixels[inside].astype(np.float64), target[inside].astype(np.float64)
    return float(own @ wanted / (own @ own)) if own.any() else 1.0


def frames_like(stack: Stack, target: Stack) -> Array:
    if stack.frames != target.frames:
        lacking = [frame for frame in target.frames if frame not in stack.frames]
        odd = lacking or [frame for frame in stack.frames if frame not in target.frames]
        raise DataError(f"it gave {'no' if lacking else 'an extra'} image of {odd[0]}, so it cannot be compared")
    return stack.pixels


@dataclass(frozen=True)
class Alignment:
    """Transpose, crop or pad to `view`, interpolate to `shape`, then flip each of (z, y, x) as `flips` say."""

    transposed: bool
    view: Shape
    shape: Shape
    flips: tuple[str, ...] = ("", "", "")

    def apply(self, pixels: Array) -> Array:
        pixels = resize(pixels.swapaxes(-1, -2) if self.transposed else pixels, self.view)
        if self.view != self.shape:
            scale = np.float32(np.sqrt(np.prod(self.shape) / np.prod(self.view)))
            pixels = np.abs(ifft(resize(fft(pixels.astype(np.complex64)), self.shape))) * scale
        return _flipped(pixels, self.flips)

    def changes(self, original: Shape) -> list[str]:
        turned = (original[0], original[2], original[1]) if self.transposed else original
        done = ["transposed"] * self.transposed
        done += [f"cropped or padded from {size_text(turned)} to {size_text(self.view)}"] * (turned != self.view)
        done += [f"interpolated from {size_text(self.view)} to {size_text(self.shape)}"] * (self.view != self.shape)
        return done + [f"{flip} along {axis}" for flip, axis in zip(self.flips, "zyx", strict=True) if flip]


def size_text(shape: Shape) -> str:
    return " x ".join(map(str, shape[::-1] if shape[0] > 1 else shape[:0:-1]))


def _flipped(pixels: Array, flips: tuple[str, ...]) -> Array:
    for axis, flip in zip((-3, -2, -1), flips, strict=True):
        if flip:
            pixels = np.flip(pixels, axis)
        if flip == _FLIPS[2]:
            # What the opposite sign of the Fourier transform does.
            pixels = np.roll(pixels, 1, axis)
    return pixels


def _likeness(pixels: Array, target: Array) -> float:
    a, b = (values.ravel() - values.mean(dtype=np.float64) for values in (pixels.astype(float), target.astype(float)))
    return float(a @ b / (np.sqrt((a @ a) * (b @ b)) or 1))


def _grids(stack: Stack, target: Stack, transposed: bool) -> Iterator[Alignment]:
    """As the headers have it, with the same field of view, and with the same pixel size."""
    order = [0, 2, 1] if transposed else [0, 1, 2]
    own, shape = tuple(stack.pixels.shape[1:][axis] for axis in order), target.pixels.shape[1:]
    stated = tuple(
        max(round(size * wanted / fov), 1) if size > 1 and wanted and 1 / 4 <= fov / wanted <= 4 else size
        for size, fov, wanted in zip(own, (stack.fov_mm[axis] for axis in order), target.fov_mm, strict=True)
    )
    for view in dict.fromkeys([shape] * (own == shape) + [stated, own, shape]):
        yield Alignment(transposed, view, shape)


def find_alignment(stack: Stack, target: Stack) -> Alignment:
    """Judged by the pixels of the brightest frame, since arrays and many chains state no orientation."""
    brightest = int(target.pixels.sum(axis=(1, 2, 3), dtype=np.float64).argmax())
    pixels, wanted = frames_like(stack, target)[brightest], target.pixels[brightest]
    if (len(pixels) > 1) != (len(wanted) > 1):
        raise DataError(f"its images of {size_text(pixels.shape)} cannot be compared with {size_text(wanted.shape)}")
    flips = [_FLIPS[: 1 if size == 1 else 3 - size % 2] for size in wanted.shape]
    scores: dict[Alignment, float] = {}
    for grid in itertools.chain(_grids(stack, target, False), _grids(stack, target, True)):
        placed = grid.apply(pixels)
        for choice in itertools.product(*flips):
            scores[replace(grid, flips=choice)] = _likeness(_flipped(placed, choice), wanted)
            if len(scores) == 1 and scores[grid] > _CLEARLY_ALIKE:
                return grid
    plain, best = next(iter(scores)), max(scores, key=scores.__getitem__)
    marked = scores[best] > _MIN_LIKENESS and 1 - scores[best] < _MARKED_GAIN * (1 - scores[plain])
    return best if marked else plain
