"""Retrospective undersampling."""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.model.arrays import Array, Shape
from stream_recon.model.errors import DataError
from stream_recon.model.messages import KSpace, Message, Reference
from stream_recon.numerics.patterns import Pattern
from stream_recon.numerics.reference import make_reference
from stream_recon.numerics.sampling import analyse_sampling


class Undersample(Stage, Pattern):
    """Throw away lines of fully sampled frames. What is left of the centre becomes their embedded reference.

    Their images keep the intensity of the full scan's, so that the two can be compared.
    """

    name = "undersample"
    takes = (KSpace, Reference)
    makes = (KSpace,)

    acceleration: int = Field(4, ge=1, le=16, description="Keep every n-th line.")

    def start(self, context: Context) -> None:
        self._masks: dict[Shape, Array] = {}

    def process(self, message: KSpace | Reference) -> Iterator[Message]:
        if isinstance(message, Reference):
            return
        if message.sampling.kind != "full":
            raise DataError(f"only a fully sampled scan can be undersampled; {message.counters} is {message.sampling}")
        shape, readout = message.mask.shape, message.sampling.readout
        if shape not in self._masks:
            self._masks[shape] = self.mask(shape)
        mask = self._masks[shape] & message.mask
        data = message.data * mask[..., None]
        reference = make_reference(data, mask, readout, counters=message.counters, noise=message.noise)
        sampling = analyse_sampling(mask, readout, message.sampling.region)
        yield replace(message, data=data, sampling=sampling, reference=reference, scaled_for=1.0)
