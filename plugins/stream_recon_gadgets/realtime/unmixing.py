"""Joining each frame's aliased images with its weights."""

from collections import deque
from collections.abc import Iterator

import numpy as np
from pydantic import Field

from stream_recon import Array, Context, DataError, GadgetProperties, Image, Stage
from stream_recon.numerics import resize
from stream_recon_gadgets.core.lines import LOOPS, image_headers
from stream_recon_gadgets.realtime.slices import AliasedImage
from stream_recon_gadgets.realtime.weights import UnmixingWeights


def _slice_of(image: AliasedImage) -> int:
    return int(image.headers["idx"]["slice"][-1])


class Unmixing(Stage, GadgetProperties):
    """Unalias and combine each frame with its slice's latest weights up to that frame, or else wait for some."""

    name = "Unmixing"
    takes = (AliasedImage, UnmixingWeights)
    makes = (Image,)

    image_series: int = Field(0, ge=0, le=0xFFFF, description="The series of the images.")
    unmixing_scale: float = Field(1, description="A factor on the images.")

    def start(self, context: Context) -> None:
        self._header = context.header
        self._waiting: deque[AliasedImage] = deque()
        self._weights: dict[tuple[int, int], Array] = {}
        self._weighed = 0
        self._sent = 0

    def process(self, message: AliasedImage | UnmixingWeights) -> Iterator[Image]:
        if isinstance(message, AliasedImage):
            self._waiting.append(message)
        else:
            self._weighed += 1
            if message.data is not None:
                self._weights[message.slice, message.acceleration] = message.data
        while self._waiting and self._sent < self._weighed and self._has_weights(self._waiting[0]):
            yield self._unmixed(self._waiting.popleft())

    def finish(self) -> Iterator[Image]:
        yield from (self._unmixed(image) for image in self._waiting if self._has_weights(image))
        if lacking := [image for image in self._waiting if not self._has_weights(image)]:
            raise DataError(
                f"slice {_slice_of(lacking[0])} never had enough adjacent lines about the k-space centre "
                f"to calibrate for R = {lacking[0].acceleration}"
            )

    def _has_weights(self, image: AliasedImage) -> bool:
        weights = self._weights.get((_slice_of(image), image.acceleration))
        return weights is not None and weights.shape == image.data.shape

    def _unmixed(self, image: AliasedImage) -> Image:
        encoding = self._header.encoding(0)
        data = (self._weights[_slice_of(image), image.acceleration] * image.data).sum(axis=0, keepdims=True)
        rows = round(data.shape[2] * encoding.recon.fov_mm[1] / encoding.encoded.fov_mm[1])
        data = resize(data, (rows, data.shape[3])) * np.float32(self.unmixing_scale)
        header = image_headers(image.headers[-1, ...], data.shape[1:], encoding.recon.fov_mm[::-1])
        # Gadgetron tells the frames of a slice apart only by index and time.
        for name in {*LOOPS, "measurement_uid"} - {"slice"}:
            header[name] = 0
        self._sent += 1
        header["image_index"], header["image_series_index"] = self._sent & 0xFFFF, self.image_series
        header["acquisition_time_stamp"] = image.headers["acquisition_time_stamp"][0]
        return Image(data, header)
