"""Gadgets that split image arrays, take the parts of complex images, and finish them."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import ClassVar

import numpy as np
from pydantic import Field

from stream_recon import (
    IMAGE_TYPES,
    Array,
    DataError,
    GadgetProperties,
    Image,
    ImageArray,
    Message,
    PipelineError,
    Stage,
)

_DATA_TYPES = {"uint16": 1, "int16": 2, "uint32": 3, "int32": 4, "float32": 5}
_PARTS: dict[str, Callable[[Array], Array]] = {
    "magnitude": np.abs,
    "phase": np.angle,
    "real": np.real,
    "imaginary": np.imag,
}
_SERIES_OFFSETS = {"magnitude": 0, "real": 1000, "imaginary": 2000, "phase": 3000}
_MASK_BITS = {"magnitude": 1, "real": 2, "imaginary": 4, "phase": 8}


def with_pixels(image: Image, data: Array, **fields: int) -> Image:
    """With real pixels of another type, which the header then names."""
    return replace(image, data=data).with_header(data_type=_DATA_TYPES[data.dtype.name], **fields)


class ImageGadget(Stage, GadgetProperties):
    """Converts the images whose pixels are of `input_type`. Others pass unchanged."""

    takes = (Image,)
    makes = (Image,)
    input_type: ClassVar[type[np.generic]] = np.complex64

    @abstractmethod
    def convert(self, message: Image) -> Iterator[Image]:
        """What replaces the image."""

    def process(self, message: Image) -> Iterator[Image]:
        return self.convert(message) if message.data.dtype == self.input_type else iter([message])


class ImageArraySplit(Stage, GadgetProperties):
    """Send the images of an array one by one: N fastest, then S, then the slice."""

    name = "ImageArraySplitGadget"
    takes = (ImageArray,)
    makes = (Image,)

    def process(self, message: ImageArray) -> Iterator[Image]:
        if not message.data.size:
            return
        images, headers = message.data.reshape(-1, *message.data.shape[-4:]), message.headers.reshape(-1)
        if len(headers) != len(images) or len(message.meta) not in (0, len(images)):
            raise DataError(
                f"an array of {len(images)} images has {len(headers)} headers and {len(message.meta)} sets of meta"
            )
        for index, data in enumerate(images):
            yield Image(data, headers[index, ...].copy(), message.meta[index] if message.meta else {})


class Extract(ImageGadget):
    """Make real images of a complex one. Real, imaginary and phase go 1000, 2000 and 3000 series further."""

    name = "ExtractGadget"

    extract_magnitude: bool = Field(True, description="Send the magnitude.")
    extract_real: bool = Field(False, description="Send the real part.")
    extract_imag: bool = Field(False, description="Send the imaginary part.")
    extract_phase: bool = Field(False, description="Send the angle plus pi.")
    extract_mask: int = Field(0, ge=0, description="Further parts, as bits: 1 magnitude, 2 real, 4 imaginary, 8 phase.")
    real_imag_offset: float = Field(0, description="Added to the real and the imaginary part.")

    def check(self, upstream: Mapping[str, Stage]) -> None:
        if not self._kinds():
            raise PipelineError("it is set to extract nothing")

    def convert(self, message: Image) -> Iterator[Image]:
        for kind in self._kinds():
            offset = {"magnitude": 0, "phase": np.pi}.get(kind, self.real_imag_offset)
            series = (message.series + _SERIES_OFFSETS[kind]) & 0xFFFF
            data = _PARTS[kind](message.data) + np.float32(offset)
            yield with_pixels(message, data, image_type=IMAGE_TYPES[kind], image_series_index=series)

    def _kinds(self) -> list[str]:
        switches = self.extract_magnitude, self.extract_phase, self.extract_real, self.extract_imag
        return [kind for kind, on in zip(_PARTS, switches, strict=True) if on or self.extract_mask & _MASK_BITS[kind]]


class ComplexToFloat(ImageGadget):
    """Keep the part of a complex image that its image type names, by default the magnitude."""

    name = "ComplexToFloatGadget"

    def convert(self, message: Image) -> Iterator[Image]:
        kind = message.kind if message.kind in _PARTS else "magnitude"
        yield with_pixels(message, np.ascontiguousarray(_PARTS[kind](message.data)), image_type=IMAGE_TYPES[kind])


class AugmentImageMetadata(ImageGadget):
    """Give a complex image the meta attributes ImageRowDir and ImageColumnDir, unless it has them."""

    name = "AugmentImageMetadataGadget"

    def convert(self, message: Image) -> Iterator[Image]:
        meta = dict(message.meta)
        for name, field in (("ImageRowDir", "read_dir"), ("ImageColumnDir", "phase_dir")):
            if np.size(meta.get(name, ())) != 3:
                meta[name] = [f"{value:g}" for value in message.header[field]]
        yield replace(message, meta=meta)


class ImageFinish(Stage, GadgetProperties):
    """Mark the end of a chain. Everything passes it unchanged."""

    name = "ImageFinishGadget"
    takes = ()
    makes = ()

    def process(self, message: Message) -> Iterator[Message]:
        yield message
