"""A frame's combined pixels as images, with their headers, series and units."""

from dataclasses import replace
from typing import Literal

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.messages import IMAGE_TYPES, Image, KSpace
from stream_recon.model.records import IMAGE_HEADER, READOUT_HEADER, Counters
from stream_recon.stages.held_out import HELD_OUT_ERROR
from stream_recon.stages.image_grid import ImageGrid

Part = Literal["magnitude", "phase", "complex"]

_SERIES_OFFSETS = {"magnitude": 0, "phase": 1000, "complex": 2000}
_SERIES_PER_ENCODING = 100
_SNR_TOLERANCE = 0.03
_INHERITED_FIELDS = set(IMAGE_HEADER.names or ()) & set(READOUT_HEADER.names or ()) - {"flags"}


class SeriesScale:
    """One intensity for a series, though only some of its frames may have reference lines."""

    def __init__(self) -> None:
        self._first_accelerations: dict[int, float] = {}

    def __call__(self, kspace: KSpace) -> KSpace:
        if kspace.scaled_for is not None:
            return kspace
        own = ImageGrid.of(kspace).acceleration(kspace)
        return replace(kspace, scaled_for=self._first_accelerations.setdefault(kspace.counters.encoding, own))


def image_of(kspace: KSpace, combined: Array, part: Part, series: int, stage: str) -> Image:
    """`series` is that of the first encoding's magnitude."""
    meta = {**kspace.meta, "Sampling": str(kspace.sampling), "Units": "radians" if part == "phase" else _units(kspace)}
    if kspace.sampling.kind == "full":
        meta[HELD_OUT_ERROR] = 0.0
    header, encoding = _image_header(kspace), kspace.counters.encoding
    header["image_type"] = IMAGE_TYPES[part]
    header["image_series_index"] = series + _SERIES_PER_ENCODING * encoding + _SERIES_OFFSETS[part]
    return Image(_part(combined, part)[np.newaxis], header, meta, stage, encoding, kspace.sampling)


def _image_header(kspace: KSpace) -> Array:
    header = np.zeros((), IMAGE_HEADER)
    for name in _INHERITED_FIELDS:
        header[name] = kspace.centre_line[name]
    for name in Counters._fields[1:]:
        header[name] = getattr(kspace.counters, name)
    header["average"] = kspace.centre_line["idx"]["average"]
    header["field_of_view"] = ImageGrid.of(kspace).fov_mm[::-1]
    return header


def _part(image: Array, part: Part) -> Array:
    if part == "complex":
        return image.astype(np.complex64, copy=False)
    return (np.abs(image) if part == "magnitude" else np.angle(image)).astype(np.float32, copy=False)


def _units(kspace: KSpace) -> str:
    if kspace.noise is None or not (kspace.noise.whitened and kspace.noise.absolute):
        return "arbitrary"
    own = ImageGrid.of(kspace).acceleration(kspace)
    factor = np.sqrt(own / (kspace.scaled_for or own))
    return "SNR" if abs(factor - 1) < _SNR_TOLERANCE else f"SNR x {factor:.3g}"
