"""A pipeline as its file states it: names and values with their places, not yet checked against any plugin."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from stream_recon.graph.names import unknown
from stream_recon.model.errors import PipelineError
from stream_recon.model.messages import Message

SOURCE = "source"


@dataclass(frozen=True)
class StageDescription:
    """`place` says where the stage was written, and `places` where each of its parameters was."""

    name: str
    stage: str
    inputs: tuple[str, ...]
    parameters: Mapping[str, Any] = field(default_factory=dict)
    place: str = ""
    places: Mapping[str, str] = field(default_factory=dict)

    def error(self, problem: str, parameter: str = "") -> PipelineError:
        return PipelineError(f"{self.places.get(parameter, self.place)}: stage '{self.name}': {problem}")


@dataclass(frozen=True)
class PipelineDescription:
    """With `any_input`, the source may bring images and compound messages too.

    `replies` are further message types that a server sends back, and `notes` are warnings about the file.
    `fallback` names the pipeline that takes over if this one fails.
    """

    stages: tuple[StageDescription, ...]
    summary: str = ""
    any_input: bool = False
    replies: tuple[type[Message], ...] = ()
    notes: tuple[str, ...] = ()
    fallback: str | None = None

    def with_settings(self, settings: Mapping[str, Any]) -> "PipelineDescription":
        """Override parameters, each named as `stage.parameter`."""
        stages = {stage.name: stage for stage in self.stages}
        for setting, value in settings.items():
            name, _, parameter = setting.rpartition(".")
            place = f"setting {setting}"
            if not name or not parameter:
                raise PipelineError(f"{place}: write it as stage.parameter")
            if name not in stages:
                raise PipelineError(f"{place}: {unknown('stage', name, stages)}")
            stage = stages[name]
            stages[name] = replace(
                stage, parameters={**stage.parameters, parameter: value}, places={**stage.places, parameter: place}
            )
        return replace(self, stages=tuple(stages.values()))
