"""Integer images, as a scanner's database takes them."""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from stream_recon.formats.export.geometry import oriented, vendor_transform
from stream_recon.formats.export.intensity import Rescale, extent, is_map, values_of, window
from stream_recon.graph.contracts import Context, Stage
from stream_recon.model.errors import DataError
from stream_recon.model.header import Limit
from stream_recon.model.messages import Image, Message, Text

_DEFAULT_BITS = 12
_MIN_BITS, _MAX_BITS = 8, 16
# The format asks for whole numbers, which would spoil a narrower window.
_WHOLE_WINDOW = 20

_Series = tuple[int, str]


class ToInteger(Stage):
    """Turn real images into unsigned 16-bit pixels on one scale a series, with rescale and window attributes.

    The first images of a series wait until they have set its scale; the rest pass at once. Pixels beyond the scale
    are clipped, with a warning. It belongs after `finish`.
    """

    name = "to-integer"
    takes = (Image,)
    makes = (Image,)

    bits: int | None = Field(
        None, ge=_MIN_BITS, le=_MAX_BITS, description="By default the header's user parameter BitsStored, or else 12."
    )
    wait: int | None = Field(
        None, ge=1, description="How many images set a series' scale. By default the header's slices times contrasts."
    )
    headroom: float = Field(4.0, ge=1, description="How many times brighter than those a later image may be.")
    maximum: float | None = Field(
        None, gt=0, description="A fixed value for the highest integer, in all but phase images. Then none waits."
    )

    def start(self, context: Context) -> None:
        self._header = context.header
        self._bits = self.bits or self._header_bits()
        self._waiting: defaultdict[_Series, list[Image]] = defaultdict(list)
        self._scales: dict[_Series, tuple[Rescale, dict[str, Any]]] = {}
        self._clipped: set[_Series] = set()

    def _header_bits(self) -> int:
        text = self._header.user_parameters.get("BitsStored", str(_DEFAULT_BITS))
        if text not in map(str, range(_MIN_BITS, _MAX_BITS + 1)):
            raise DataError(
                f"the header's BitsStored must be {_MIN_BITS} to {_MAX_BITS}, not {text[:20]!r}; set 'bits' here"
            )
        return int(text)

    def process(self, message: Image) -> Iterator[Message]:
        if np.iscomplexobj(message.data):
            raise DataError(f"series {message.series} is complex; ask 'combine' for the output [magnitude, phase]")
        series = message.series, message.kind
        if series in self._scales:
            yield from self._convert(message, series)
            return
        self._waiting[series].append(message)
        if self._can_set_scale(self._waiting[series]):
            yield from self._release(series, self.headroom)

    def finish(self) -> Iterator[Message]:
        for series in list(self._waiting):
            yield from self._release(series, 1.0)

    def _can_set_scale(self, images: list[Image]) -> bool:
        if self.maximum or images[0].kind == "phase":
            return True
        encodings = self._header.encodings
        limits = encodings[images[0].encoding].limits if images[0].encoding < len(encodings) else {}
        wanted = self.wait or limits.get("slice", Limit()).count * limits.get("contrast", Limit()).count
        # Blank images say nothing about the scale.
        return len(images) >= wanted and any(image.data.any() for image in reversed(images))

    def _release(self, series: _Series, headroom: float) -> Iterator[Message]:
        images = self._waiting.pop(series)
        (low, high), (black, white) = extent(images), window(images)
        if images[0].kind != "phase":
            high = self.maximum or headroom * max(high, -low)
            low = -high if low < 0 or images[0].kind != "magnitude" else 0.0
            if self.maximum:
                black, white = low, high
        rescale = Rescale.spanning(low, high, self._bits)
        style = ".0f" if white - black >= _WHOLE_WINDOW else ".6g"
        self._scales[series] = (
            rescale,
            {
                "RescaleSlope": rescale.slope,
                "RescaleIntercept": rescale.intercept,
                "WindowCenter": format((black + white) / 2, style),
                "WindowWidth": format(white - black, style),
                "BitsStored": self._bits,
                "Keep_image_geometry": 1,
            },
        )
        for image in images:
            yield from self._convert(image, series)

    def _convert(self, image: Image, series: _Series) -> Iterator[Message]:
        if not np.isfinite(image.data).all():
            raise DataError(f"the image of {image.counters} in series {image.series} holds NaN or infinite pixels")
        image = oriented(image, vendor_transform(self._header.fields))
        rescale, attributes = self._scales[series]
        levels = rescale.levels(values_of(image))
        pixels = levels.clip(0, 2**self._bits - 1)
        # The scanner normalises all but quantitative images.
        role = (
            ["Image", "Quantitative"] if image.kind == "phase" or is_map(image) else image.meta.get("DataRole", "Image")
        )
        meta = {**image.meta, **attributes, "DataRole": role}
        if clipped := np.count_nonzero(pixels != levels):
            warning = f"{clipped} pixels lie beyond the scale of series {image.series} and were clipped"
            meta["Warnings"] = [*np.ravel(meta.get("Warnings", [])).tolist(), warning]
            if series not in self._clipped:
                self._clipped.add(series)
                yield Text(f"{image.counters}: {warning}; raise 'headroom', 'wait' or 'maximum'", "WARNING")
        yield replace(image, data=pixels.astype(np.uint16), meta=meta)
