"""What a chain's `parallel` and `distributed` nodes become."""

from collections.abc import Iterator, Mapping
from typing import Literal

from pydantic import Field

from stream_recon import Context, GadgetProperties, Message, Readouts, Stage, Subchain, runs


class UnorderedMerge(Stage, GadgetProperties):
    """Pass on all that the streams of a `parallel` node make. Here their order is fixed."""

    name = "UnorderedMerge"
    takes = ()
    makes = ()

    def process(self, message: Message) -> Iterator[Message]:
        yield message


class Distribute(Stage):
    """Give the readouts of each slice, or another counter, their own copy of a chain of stages, on this machine."""

    name = "distribute"
    takes = (Readouts,)
    makes = (Message,)
    hosts = Stage

    methods: tuple[Stage, ...] = Field(min_length=1, description="The stages, written as in a pipeline.")
    dimension: Literal["slice", "contrast", "phase", "repetition", "set", "average", "segment"] = Field(
        "slice", description="The counter that tells one job from another."
    )

    def check(self, upstream: Mapping[str, Stage]) -> None:
        Subchain.check(self.methods)

    def start(self, context: Context) -> None:
        self._context = context
        self._jobs: dict[int, Subchain] = {}

    def process(self, message: Readouts) -> Iterator[Message]:
        for run in runs(message, message.headers["idx"][self.dimension]):
            value = int(run.headers["idx"][self.dimension][0])
            if value not in self._jobs:
                self._jobs[value] = Subchain(self.methods, self._context)
            yield from self._jobs[value].push(run)

    def finish(self) -> Iterator[Message]:
        while self._jobs:
            yield from self._jobs.pop(min(self._jobs)).finish()
