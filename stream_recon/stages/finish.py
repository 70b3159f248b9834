"""Numbering images and recording where they came from."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.model.messages import Image, Message
from stream_recon.version import __version__

_MAX_IMAGE_INDEX = 0xFFFF


class Finish(Stage):
    """Number the images within each series, scale them, and record the version and the resolved pipeline in them."""

    name = "finish"
    takes = (Image,)
    makes = (Image,)

    scale: float = Field(1.0, gt=0, description="Multiply all but phase images by this.")

    def start(self, context: Context) -> None:
        self._provenance = {"StreamReconVersion": __version__, "StreamReconPipeline": context.pipeline}
        self._counts: Counter[int] = Counter()

    def process(self, message: Image) -> Iterator[Message]:
        image = replace(message, meta={"DataRole": "Image", **message.meta, **self._provenance})
        if self.scale != 1 and image.kind != "phase":
            units = f"{image.meta.get('Units', 'arbitrary')} x {self.scale:g}"
            image = replace(image, data=image.data * self.scale, meta={**image.meta, "Units": units})
        index = self._counts[image.series] % _MAX_IMAGE_INDEX + 1
        self._counts[image.series] += 1
        yield image.with_header(image_index=index)
