"""Picking a method from the sampling."""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.model.errors import DataError
from stream_recon.model.messages import KSpace, Message, Text


class Choose(Stage):
    """Give each frame a route according to its sampling, and say which and why.

    A `calibrate` or `reconstruct` stage that sets `route` works only on the frames of that route.
    """

    name = "choose"
    takes = (KSpace,)
    makes = (KSpace,)

    full: str | None = Field("fft", description="The route of fully sampled frames.")
    uniform: str | None = Field("grappa", description="The route of frames undersampled on a lattice.")
    irregular: str | None = Field(None, description="The route of all other frames; null refuses them.")

    @property
    def routes(self) -> set[str]:
        return {route for route in (self.full, self.uniform, self.irregular) if route}

    def start(self, context: Context) -> None:
        self._explained: set[object] = set()

    def process(self, message: KSpace) -> Iterator[Message]:
        sampling, reference = message.sampling, message.reference
        route = getattr(self, sampling.kind)
        if route is None:
            raise DataError(f"{message.counters} is {sampling}, and this pipeline has no method for that")
        if (
            case := (route, sampling.lattice, message.aliased and reference and reference.origin)
        ) not in self._explained:
            self._explained.add(case)
            calibrated_by = f", with {reference}" if message.aliased and reference else ""
            yield Text(f"chose {route}: {message.counters} is {sampling}{calibrated_by}")
        yield replace(message, route=route, meta={**message.meta, "Route": route})
