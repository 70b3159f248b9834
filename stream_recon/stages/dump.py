"""Writing what passes a point of the graph to a file."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path

from pydantic import Field

from stream_recon.formats.dump import DumpWriter
from stream_recon.graph.contracts import Context, Output, Stage
from stream_recon.graph.description import SOURCE, PipelineDescription, StageDescription
from stream_recon.graph.names import unknown
from stream_recon.graph.trust import Need
from stream_recon.model.errors import PipelineError
from stream_recon.model.messages import Message


class Dump(Stage):
    """Write every message to a file for `stream_recon.read_dump`, and pass it on unchanged."""

    name = "dump"
    takes = (Message,)
    makes = (Message,)

    file: str = Field(min_length=1, description="Where to write. Only its owner can read it.")
    overwrite: bool = Field(False, description="Replace an earlier dump. No other file is ever replaced.")

    def needs(self) -> Iterable[Need]:
        # Replacing is a need of its own, so that a client cannot add it to the operator's dump.
        return [Need("file", self.file), *[Need("file")] * self.overwrite]

    def start(self, context: Context) -> None:
        self._writer = DumpWriter(Path(self.file), self.overwrite)

    def process(self, message: Message) -> Iterator[Output]:
        self._writer.write(message)
        yield message

    def finish(self) -> Iterable[Output]:
        self._writer.finish()
        return ()


def with_dumps(
    description: PipelineDescription, files: Mapping[str, Path], overwrite: bool = False
) -> PipelineDescription:
    """With a dump straight after each of these stages, or after the source."""
    stages = list(description.stages)
    for after, file in files.items():
        names = [SOURCE, *(stage.name for stage in stages)]
        if after not in names:
            raise PipelineError(f"cannot dump: {unknown('stage', after, names)}")
        name = f"dump-{after}"
        while name in names:
            name += "_"
        stages = [
            replace(stage, inputs=tuple(name if given == after else given for given in stage.inputs))
            for stage in stages
        ]
        parameters = {"file": str(file), "overwrite": overwrite}
        stages.insert(names.index(after), StageDescription(name, Dump.name, (after,), parameters, f"dump of {after}"))
    return replace(description, stages=tuple(stages))
