"""A few stages that run one after another inside a single stage."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

from stream_recon.graph.contracts import Context, Output, Stage
from stream_recon.graph.jobs import Job
from stream_recon.model.messages import Message


def _upstream(stages: Sequence[Stage], index: int) -> dict[str, Stage]:
    return {f"{stages[n].name} ({n + 1})": stages[n] for n in reversed(range(index))}


class Subchain:
    """For a stage that `hosts` stages. It has its own copies of them, and waits for each of their jobs."""

    def __init__(self, stages: Sequence[Stage], context: Context) -> None:
        self._stages = [stage.model_copy(deep=True) for stage in stages]
        for index, stage in enumerate(self._stages):
            stage.start(replace(context, name=stage.name, upstream=_upstream(stages, index), ordinal=0))

    @staticmethod
    def check(stages: Sequence[Stage]) -> None:
        for index, stage in enumerate(stages):
            stage.check(_upstream(stages, index))

    def push(self, message: Message, first: int = 0) -> Iterator[Message]:
        """All that leaves the last stage because of `message`."""
        for index in range(first, len(self._stages)):
            if isinstance(message, self._stages[index].takes):
                yield from self._forward(self._stages[index].process(message), index + 1)
                return
        yield message

    def finish(self) -> Iterator[Message]:
        for index, stage in enumerate(self._stages):
            yield from self._forward(stage.finish(), index + 1)

    def _forward(self, outputs: Iterable[Output], first: int) -> Iterator[Message]:
        for output in outputs:
            for message in output.outputs() if isinstance(output, Job) else [output]:
                yield from self.push(message, first)
