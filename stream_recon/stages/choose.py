"""Picking a method from the sampling."""

from collections.abc import Iterator
from dataclasses import replace

from pydantic import Field

from stream_recon.graph.contracts import Context, Stage
from stream_recon.model.errors import DataError
from stream_recon.model.messages import KSpace, Message, Text

# A kernel spans one cell of the lattice. With fewer than two more to slide over, it learns the centre by heart.
_SOUND_CELLS = 3


def _lines_for_a_sound_fit(kspace: KSpace) -> str:
    """Empty unless the frame is on a lattice and has a reference of fewer lines than that."""
    lattice, reference = kspace.sampling.lattice, kspace.reference
    if lattice is None or reference is None:
        return ""
    _, nz, ny, _ = reference.data.shape
    axes = [(size, _SOUND_CELLS * step + 2) for size, step in ((ny, lattice.ry), (nz, lattice.rz)) if step > 1]
    return " x ".join(str(wanted) for _, wanted in axes) if any(size < wanted for size, wanted in axes) else ""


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
    small_reference: str | None = Field(
        None,
        description="The route of frames on a lattice whose reference has at most 3R + 1 lines along an accelerated "
        "axis, which is too few for a sound GRAPPA fit; null treats them as uniform.",
    )

    @property
    def routes(self) -> set[str]:
        return {route for route in (self.full, self.uniform, self.irregular, self.small_reference) if route}

    def start(self, context: Context) -> None:
        self._explained: set[object] = set()

    def process(self, message: KSpace) -> Iterator[Message]:
        sampling, reference = message.sampling, message.reference
        route, why = getattr(self, sampling.kind), ""
        if self.small_reference and (wanted := _lines_for_a_sound_fit(message)):
            route, why = self.small_reference, f"; a sound GRAPPA fit takes {wanted}"
        elif sampling.kind == "irregular" and route != self.uniform:
            why = "; its lines lie on no lattice"
        if route is None:
            raise DataError(f"{message.counters} is {sampling}, and this pipeline has no method for that")
        if (
            case := (route, sampling.lattice, message.aliased and reference and reference.origin)
        ) not in self._explained:
            self._explained.add(case)
            calibrated_by = f", with {reference}" if message.aliased and reference else ""
            yield Text(f"chose {route}: {message.counters} is {sampling}{calibrated_by}{why}")
        yield replace(message, route=route, meta={**message.meta, "Route": route})
