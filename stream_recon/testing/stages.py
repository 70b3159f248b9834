"""A stage as the subject of the contract checks."""

from collections.abc import Iterable

import numpy as np

from stream_recon.graph.contracts import Stage
from stream_recon.model.arrays import Array
from stream_recon.model.errors import PluginError
from stream_recon.model.messages import Image, KSpace, Measurement, Message, Readouts, Scan
from stream_recon.testing.harness import Feed
from stream_recon.testing.subject import BreachError, Subject, require_array


class StageSubject(Subject):
    # A stage may keep the data's units, or give them its own.
    scale_powers = (1, 0, 2)

    def __init__(self, stage: Stage, after: str | None) -> None:
        self._stage, self._after = stage, after

    def inputs(self, scan: Scan) -> Feed:
        feed = Feed.of(self._stage, scan, self._after)
        if not any(isinstance(message, self._stage.takes) for message in feed.messages):
            raise PluginError(f"nothing that stage '{self._stage.name}' takes reaches it; give `after` or `scan`")
        return feed

    def call(self, plugin: Stage, inputs: Feed) -> list[Message]:
        return inputs.through(plugin)

    def check_form(self, inputs: Feed, result: list[Message]) -> None:
        if self._stage.makes and not any(isinstance(message, self._stage.makes) for message in result):
            raise BreachError("it yielded none of the messages that it `makes`; is a `yield` or a `finish` missing?")
        for message in result:
            if isinstance(message, KSpace):
                shape = (len(message.data), *message.mask.shape, message.data.shape[-1])
                require_array(message.data, shape, "a frame's `data`", np.complex64)
            elif isinstance(message, Image | Readouts):
                require_array(message.data, message.data.shape, f"the `data` of its {type(message).__name__}")

    def values(self, inputs: Feed, result: list[Message]) -> list[Array]:
        """Readouts may leave in any batches, and an early reference is only a guess, so neither counts."""
        lines = [message.data.ravel() for message in result if isinstance(message, Readouts)]
        values = [np.concatenate(lines)] if lines else []
        values += [message.data for message in result if isinstance(message, KSpace | Image)]
        return values + [np.asarray(message.value) for message in result if isinstance(message, Measurement)]

    def filled(self, inputs: Feed, result: list[Message]) -> Iterable[tuple[KSpace, Array]]:
        given = {frame.counters: frame for frame in inputs.messages if isinstance(frame, KSpace) and frame.aliased}
        made = [frame for frame in result if isinstance(frame, KSpace) and frame.filled]
        return [(given[frame.counters], frame.data) for frame in made if frame.counters in given]
