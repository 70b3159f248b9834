"""Numbering images, and recording how they lie and where they came from."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Literal

from pydantic import Field

from stream_recon.formats.export.geometry import oriented, upright, vendor_transform
from stream_recon.formats.image_records import PIPELINE, VERSION
from stream_recon.graph.contracts import Context, Stage
from stream_recon.model.errors import PipelineError
from stream_recon.model.messages import Image, Message
from stream_recon.stages.to_integer import ToInteger
from stream_recon.version import __version__

_MAX_IMAGE_INDEX = 0xFFFF


class Finish(Stage):
    """Number the images within each series, scale them, and record their orientation, the version and the pipeline."""

    name = "finish"
    takes = (Image,)
    makes = (Image,)

    scale: float = Field(1.0, gt=0, description="Multiply all but phase images by this.")
    transform: Literal["auto", "inverse", "forward"] = Field(
        "auto",
        description="The FFT whose image runs along the scan's direction vectors; auto is forward for Siemens, else "
        "inverse. It sets the recorded orientation and changes no pixel.",
    )
    upright: bool = Field(False, description="Flip and transpose the pixels to the usual radiological view.")

    def check(self, upstream: Mapping[str, Stage]) -> None:
        for name, stage in upstream.items():
            if isinstance(stage, ToInteger):
                raise PipelineError(f"it must come before '{name}', which fixes the scale and the orientation")

    def start(self, context: Context) -> None:
        self._provenance = {VERSION: __version__, PIPELINE: context.pipeline}
        self._transform = vendor_transform(context.header.fields) if self.transform == "auto" else self.transform
        self._counts: Counter[int] = Counter()

    def process(self, message: Image) -> Iterator[Message]:
        image = oriented(
            replace(message, meta={"DataRole": "Image", **message.meta, **self._provenance}), self._transform
        )
        if self.upright:
            image = upright(image)
        if self.scale != 1 and image.kind != "phase":
            units = f"{image.meta.get('Units', 'arbitrary')} x {self.scale:g}"
            image = replace(image, data=image.data * self.scale, meta={**image.meta, "Units": units})
        index = self._counts[image.series] % _MAX_IMAGE_INDEX + 1
        self._counts[image.series] += 1
        yield image.with_header(image_index=index)
