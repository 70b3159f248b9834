"""What the gadgets after the reconstruction share: they work on image arrays, led by the first image's meta."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from stream_recon import Array, DataError, ImageArray, Limit, Output
from stream_recon.numerics import fft, ifft
from stream_recon_gadgets.generic.base import GenericGadget, spread
from stream_recon_gadgets.generic.buffers import extent
from stream_recon_gadgets.generic.labels import AXIS_NAMES, ROLE, SKIP_PROCESSING


def values_of(meta: Mapping[str, Any], name: str) -> list[Any]:
    values = meta.get(name, [])
    return list(values) if isinstance(values, list | tuple) else [values]


def first_meta(array: ImageArray) -> Mapping[str, Any]:
    return array.meta[0] if array.meta else {}


def numbers(array: ImageArray, name: str, count: int) -> list[float] | None:
    """None if there is no such attribute."""
    values = values_of(first_meta(array), name)
    try:
        found = [float(value) for value in values[:count]]
    except (TypeError, ValueError):
        found = []
    if values and (len(found) < count or not np.isfinite(found).all() or min(found) < 0):
        raise DataError(f"the meta attribute {name} must be {count} numbers from 0 up, not {values!r:.80}")
    return found or None


def role_of(array: ImageArray) -> str:
    return next(map(str, values_of(first_meta(array), ROLE)), "")


def space_of(array: ImageArray) -> int:
    return int((numbers(array, "encoding", 1) or [0])[0])


def sampled_ranges(array: ImageArray) -> list[slice]:
    """For (kz, ky, kx)."""
    limits = (numbers(array, f"sampling_limits_{axis}", 3) or [0, 0, -1] for axis in AXIS_NAMES)
    return [
        extent(Limit(int(low), int(high)), length)
        for (low, _, high), length in zip(limits, array.data.shape[4:], strict=True)
    ]


def with_meta(array: ImageArray, change: Callable[[Mapping[str, Any]], Mapping[str, Any]]) -> ImageArray:
    """With the attributes that `change` makes of each image's added to them."""
    return replace(array, meta=tuple({**meta, **change(meta)} for meta in array.meta or [{}] * array.headers.size))


def map_frames(data: Array, shape: tuple[int, ...], function: Callable[[Array], Array]) -> Array:
    """`function` of each (channel, z, y, x) image, which it gives the `shape` (z, y, x)."""
    result = np.empty((*data.shape[:4], *shape), np.complex64)
    spread(lambda frame: np.copyto(result[frame], function(data[frame])), list(np.ndindex(data.shape[:3])))
    return result


def windowed(array: ImageArray, window: Array) -> ImageArray:
    return replace(array, data=map_frames(array.data, window.shape, lambda image: ifft(fft(image) * window)))


class ArrayGadget(GenericGadget):
    takes = (ImageArray,)
    makes = (ImageArray,)


class KSpaceGadget(ArrayGadget):
    """Changes the k-space of the images."""

    skip_processing_meta_field: str = Field(SKIP_PROCESSING, description="Arrays with this attribute pass unchanged.")

    def process(self, message: ImageArray) -> Iterator[Output]:
        skipped = self.skip_processing_meta_field in first_meta(message) or not message.data.size
        yield message if skipped else self._context.jobs.submit(self._worker.change, message)

    @abstractmethod
    def change(self, array: ImageArray) -> ImageArray: ...
