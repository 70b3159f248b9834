"""Sorting images into series, slices in spatial order, regular stacks and whole arrays."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from stream_recon.formats.export.geometry import Geometry
from stream_recon.formats.export.intensity import values_of
from stream_recon.model.arrays import Array
from stream_recon.model.messages import Image

_LOOPS = ("set", "repetition", "phase", "contrast")
# `image` counts those that agree in all else, such as averages that a pipeline kept apart.
AXES = ("image", *_LOOPS, "slice", "channel", "z", "y", "x")
_STACK_TOLERANCE_VOXELS = 0.02


def split_series(images: Iterable[Image]) -> list[list[Image]]:
    """By rising number. Images of one number that differ in kind, size or encoding are series of their own."""
    groups = defaultdict(list)
    for image in images:
        groups[image.series, image.kind, np.iscomplexobj(image.data), image.data.shape, image.encoding].append(image)
    return sorted(groups.values(), key=lambda group: group[0].series)


def _slice_ranks(images: Sequence[Image]) -> dict[int, int]:
    """Parallel slices rise along the normal. Each further orientation follows, by its lowest slice counter."""
    first = {image.counters.slice: image for image in reversed(images)}
    normals: list[Array] = []
    keys = {}
    for number in sorted(first):
        geometry = Geometry.of(first[number])
        normal = geometry.directions[0]
        group = next((n for n, other in enumerate(normals) if abs(other @ normal) > 1 - 1e-6), len(normals))
        if group == len(normals):
            normals.append(normal)
        keys[number] = group, round(float(geometry.origin @ normals[group]), 3)
    return {number: rank for rank, number in enumerate(sorted(keys, key=keys.__getitem__))}


def indexed(images: Sequence[Image]) -> list[tuple[tuple[int, ...], Image]]:
    """The images of a series in order, each with its index along the AXES up to `slice`."""
    ranks = {name: sorted({int(image.header[name]) for image in images}) for name in _LOOPS}
    slices = _slice_ranks(images)
    seen: Counter[tuple[int, ...]] = Counter()
    result = []
    for image in images:
        index = (*(ranks[name].index(int(image.header[name])) for name in _LOOPS), slices[image.counters.slice])
        result.append(((seen[index], *index), image))
        seen[index] += 1
    return sorted(result, key=lambda item: item[0])


@dataclass(frozen=True, eq=False)
class Block:
    """Images of one series as an array of their values along AXES, which is zero where an image is `missing`."""

    values: Array
    entries: list[tuple[tuple[int, ...], Image]]
    missing: int

    @classmethod
    def of(cls, images: Sequence[Image]) -> "Block":
        entries = indexed(images)
        loops = np.max([index for index, _ in entries], axis=0) + 1
        parts = [values_of(image) for _, image in entries]
        values = np.zeros((*loops, *parts[0].shape), np.result_type(*{part.dtype for part in parts}))
        for (index, _), part in zip(entries, parts, strict=True):
            values[index] = part
        return cls(values, entries, int(loops.prod()) - len(entries))


@dataclass(frozen=True, eq=False)
class Stack:
    """Images whose planes, in spatial order, lie on the one grid that `geometry` describes."""

    images: list[Image]
    geometry: Geometry


def split_stacks(images: Sequence[Image]) -> list[Stack]:
    """One stack for each orientation whose planes are evenly spaced along the normal, else one for each position."""
    orientations: list[list[Stack]] = []
    for _, image in indexed(images):
        geometry = Geometry.of(image)
        places = next((places for places in orientations if places[0].geometry.parallel_to(geometry)), None)
        if places is None:
            orientations.append(places := [])
        place = next((place for place in places if _is_at(place, image, geometry)), None)
        if place is None:
            places.append(place := Stack([], geometry))
        place.images.append(image)
    return [stack for places in orientations for stack in _joined(places)]


def _tolerance(geometry: Geometry) -> float:
    return _STACK_TOLERANCE_VOXELS * float(geometry.spacing.min())


def _is_at(place: Stack, image: Image, geometry: Geometry) -> bool:
    same_slice = place.images[0].counters.slice == image.counters.slice
    return same_slice and np.abs(place.geometry.origin - geometry.origin).max() <= _tolerance(geometry)


def _joined(places: list[Stack]) -> list[Stack]:
    if len(places) == 1 or len({place.images[0].counters.slice for place in places}) < len(places):
        return places
    normal, depth = places[0].geometry.directions[0], places[0].images[0].data.shape[1]
    places = sorted(places, key=lambda place: float(place.geometry.origin @ normal))
    first, images = places[0].geometry, [image for place in places for image in place.images]
    if not first.known or np.ptp([place.geometry.origin for place in places], axis=0).max() <= _tolerance(first):
        # Different slices at one position: the converter left the positions out.
        return [Stack(images, replace(first, known=False))]
    planes = np.array([place.geometry.at(z) for place in places for z in range(depth)])
    step = (planes[-1] - planes[0]) @ normal / (len(planes) - 1)
    if np.abs(planes - planes[0] - np.outer(np.arange(len(planes)), step * normal)).max() > _tolerance(first):
        return places
    return [Stack(images, replace(first, spacing=np.array([step, *first.spacing[1:]])))]
