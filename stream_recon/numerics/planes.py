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


def planes_of(kspace: KSpace) -> list[Plane]:
    sampling = kspace.sampling
    if kspace.data.shape[1] == 1:
        columns = np.zeros(kspace.data.shape[-1], bool)
        columns[sampling.readout] = True
        return [Plane(kspace.data[:, 0], np.outer(sampling.mask[0], columns), np.outer(sampling.missing[0], columns))]
    hybrid, missing = ifft(kspace.data, (-1,)), sampling.missing
    return [Plane(hybrid[..., x], sampling.mask, missing, x) for x in range(hybrid.shape[-1])]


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
    planes = planes_of(kspace)
    if kspace.data.shape[1] == 1:
        solved = solve(*next(zip(planes, *extras, strict=True)))[:, np.newaxis]
    else:
        solved = np.empty_like(kspace.data)
        for x, plane in enumerate(map_planes(solve, planes, *extras)):
            solved[..., x] = plane
            checkpoint(x + 1, len(planes))
        solved = fft(solved, (-1,))
    return with_missing_from(kspace, solved)


def with_missing_from(kspace: KSpace, estimate: Array) -> Array:
    """The frame's data, with the lines that it lacks taken from `estimate`."""
    filled, sampling = kspace.data.copy(), kspace.sampling
    filled[:, sampling.missing, sampling.readout] = estimate[:, sampling.missing, sampling.readout]
    return filled
