"""What a chain's `parallel` and `distributed` nodes become."""

import functools
from collections.abc import Iterator, Mapping
from typing import Literal

from pydantic import Field

from stream_recon import Context, GadgetProperties, Lanes, Message, Output, Readouts, Stage, Subchain, runs


class UnorderedMerge(Stage, GadgetProperties):
    """Pass on all that the streams of a `parallel` node make. Here their order is fixed."""

    name = "UnorderedMerge"
    takes = ()
    makes = ()

    def process(self, message: Message) -> Iterator[Message]:
        yield message


class Distribute(Stage):
    """Give the readouts of each slice, or another counter, their own copy of a chain of stages.

    The copies run side by side, and their jobs go to the cluster if there is one.
    """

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
        self._chains: dict[int, Subchain] = {}
        self._lanes = Lanes(context.jobs)

    def process(self, message: Readouts) -> Iterator[Output]:
        for run in runs(message, message.headers["idx"][self.dimension]):
            value = int(run.headers["idx"][self.dimension][0])
            if value not in self._chains:
                self._chains[value] = Subchain(self.methods, self._context)
            yield self._lanes.submit(value, functools.partial(self._chains[value].push, run))

    def finish(self) -> Iterator[Output]:
        for value in sorted(self._chains):
            yield self._lanes.submit(value, self._chains.pop(value).finish)
        self._lanes.close()
