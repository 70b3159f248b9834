"""A frame as independent 2D problems, for methods that are stated on a plane."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.feedback import checkpoint
from stream_recon.model.messages import KSpace
from stream_recon.numerics.fourier import fft, ifft
from stream_recon.numerics.threads import map_blocks

_Result = TypeVar("_Result")
Mapper = Callable[[Callable[..., Any], Iterable[tuple[Any, ...]]], Iterator[Any]]
_mapper: ContextVar[Mapper | None] = ContextVar("mapper", default=None)


@dataclass(frozen=True)
class Plane:
    """`data` (coil, a, b) with the `acquired` and the `missing` samples (a, b); the others stay zero.

    A 2D scan is one plane (ky, kx). A volume, transformed along its readout, has a plane (kz, ky) at each `x`.
    """

    data: Array
    acquired: Array
    missing: Array
    x: int = 0

    def __reduce__(self) -> tuple[Callable[..., "Plane"], tuple[Any, ...]]:
        """Most of an undersampled plane is zero, and need not travel to a worker."""
        present = self.data.any(axis=0)
        samples = self.data.reshape(len(self.data), -1).take(np.flatnonzero(present), axis=1)
        return _plane_of_samples, (samples, present, self.acquired, self.missing, self.x)


def _plane_of_samples(samples: Array, present: Array, acquired: Array, missing: Array, x: int) -> Plane:
    data = np.zeros((len(samples), *present.shape), samples.dtype)
    data[:, present] = samples
    return Plane(data, acquired, missing, x)


def planes_of(kspace: KSpace) -> list[Plane]:
    sampling = kspace.sampling
    if kspace.data.shape[1] == 1:
        columns = np.zeros(kspace.data.shape[-1], bool)
        columns[sampling.readout] = True
        return [Plane(kspace.data[:, 0], np.outer(sampling.mask[0], columns), np.outer(sampling.missing[0], columns))]
    return _volume_planes(kspace, _hybrid(kspace.data))


def _hybrid(data: Array) -> Array:
    """(coil, x, kz, ky): a plane's samples lie together, and each coil can be transformed back in its own place."""
    coils, nz, ny, nx = data.shape
    hybrid = np.zeros((coils, nx, nz, ny), np.result_type(data, np.complex64))

    def transform(coil: int) -> None:
        present = data[coil].any(axis=-1)
        hybrid[coil][:, present] = ifft(data[coil][present], (-1,)).T

    list(map_blocks(transform, range(coils)))
    return hybrid


def _volume_planes(kspace: KSpace, hybrid: Array) -> list[Plane]:
    mask, missing = kspace.sampling.mask, kspace.sampling.missing
    return [Plane(hybrid[:, x], mask, missing, x) for x in range(hybrid.shape[1])]


@contextmanager
def planes_mapped_by(mapper: Mapper) -> Iterator[None]:
    token = _mapper.set(mapper)
    try:
        yield
    finally:
        _mapper.reset(token)


def map_planes(function: Callable[..., _Result], *arguments: Iterable[Any]) -> Iterator[_Result]:
    """Like `map`, for a volume's independent parts: on the run's cluster if it has one, or else on all cores.

    A worker gets a copy of `function` with all that it refers to, so pass what belongs to one part as an argument.
    """
    calls = zip(*arguments, strict=True)
    if mapper := _mapper.get():
        return mapper(function, calls)
    return map_blocks(lambda call: function(*call), calls)


def fill_by_planes(kspace: KSpace, solve: Callable[..., Array], *extras: Iterable[Any]) -> Array:
    """The frame with its missing lines taken from `solve(plane)`, which returns (coil, a, b).

    Each of `extras` has an item for each plane, which `solve` gets as a further argument. A volume's planes go through
    `map_planes`, with a progress bar. The acquired samples come back exactly as they were.
    """
    if kspace.data.shape[1] == 1:
        return with_missing_from(kspace, solve(*next(zip(planes_of(kspace), *extras, strict=True)))[:, np.newaxis])
    hybrid = _hybrid(kspace.data)
    for x, solved in enumerate(map_planes(solve, _volume_planes(kspace, hybrid), *extras)):
        hybrid[:, x] = solved
        checkpoint(x + 1, hybrid.shape[1])
    filled, missing, readout = hybrid.reshape(kspace.data.shape), kspace.sampling.missing, kspace.sampling.readout

    def transform_back(coil: int) -> None:
        lines = fft(np.ascontiguousarray(hybrid[coil][:, missing].T), (-1,))
        filled[coil] = kspace.data[coil]
        filled[coil, missing, readout] = lines[:, readout]

    list(map_blocks(transform_back, range(len(filled))))
    return filled


def with_missing_from(kspace: KSpace, estimate: Array) -> Array:
    """The frame's data, with the lines that it lacks taken from `estimate`."""
    filled, sampling = kspace.data.copy(), kspace.sampling
    filled[:, sampling.missing, sampling.readout] = estimate[:, sampling.missing, sampling.readout]
    return filled
