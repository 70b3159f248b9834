"""Checking a pipeline description, before any data flows, and putting its stages in running order."""

import graphlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path

from stream_recon.graph.contracts import Stage
from stream_recon.graph.description import SOURCE, PipelineDescription, StageDescription
from stream_recon.graph.loading import load_named_pipeline, load_pipeline
from stream_recon.graph.names import unknown
from stream_recon.graph.parameters import build_stage, stage_parameters
from stream_recon.graph.pipeline_yaml import dump_pipeline
from stream_recon.graph.registry import Registry
from stream_recon.model.errors import PipelineError, describe
from stream_recon.model.limits import require_within
from stream_recon.model.messages import Message, Readouts, Text, Waveform

_SOURCE_MAKES: frozenset[type[Message]] = frozenset({Readouts, Waveform, Text})


@dataclass(frozen=True)
class PlannedStage:
    name: str
    stage: Stage
    inputs: tuple[str, ...]
    upstream: Mapping[str, Stage]
    ordinal: int


@dataclass(frozen=True)
class Plan:
    """A valid pipeline. The `ends` feed nothing and so go to the output, where the types in `makes` can arrive."""

    stages: tuple[PlannedStage, ...]
    ends: tuple[str, ...]
    makes: frozenset[type[Message]]
    text: str
    description: PipelineDescription
    fallback: "Fallback | None" = None

    def backed_by(self, fallback: "Fallback | None") -> "Plan":
        """The pipeline's own fallback comes first."""
        return replace(self, fallback=self.fallback or fallback)


@dataclass(frozen=True)
class Fallback:
    """The pipeline that takes over from a failed one. It has no fallback of its own."""

    name: str
    plan: Plan


def may_include(kinds: Iterable[type[Message]], wanted: type[Message]) -> bool:
    return any(kind is Message or issubclass(kind, wanted) for kind in kinds)


def make_plan(description: PipelineDescription, registry: Registry) -> Plan:
    plan = _plan_stages(description, registry)
    if description.fallback is None:
        return plan
    return replace(plan, fallback=plan_fallback(description.fallback, registry, may_be_path=False))


def plan_fallback(pipeline: str | Path, registry: Registry, may_be_path: bool = True) -> Fallback:
    """A pipeline's text may come from a client, so a fallback that it names must never open a path."""
    try:
        description = load_pipeline(pipeline, registry) if may_be_path else load_named_pipeline(str(pipeline), registry)
        plan = _plan_stages(replace(description, fallback=None), registry)
    except PipelineError as error:
        raise PipelineError(f"the fallback: {error}") from error
    return Fallback(Path(pipeline).name, plan)


def _plan_stages(description: PipelineDescription, registry: Registry) -> Plan:
    require_within("stages", len(description.stages), "the pipeline has {} stages", PipelineError)
    stages = {item.name: build_stage(item, registry) for item in description.stages}
    classes = [type(stage) for stage in stages.values()]
    ordinals = {name: classes[:index].count(classes[index]) for index, name in enumerate(stages)}
    available = {SOURCE: frozenset({Message}) if description.any_input else _SOURCE_MAKES}
    planned: dict[str, PlannedStage] = {}
    for item in _in_running_order(description):
        stage = stages[item.name]
        arriving = frozenset().union(*(available[name] for name in item.inputs))
        ancestors = {*item.inputs}.union(*(planned[name].upstream for name in item.inputs if name != SOURCE))
        upstream = {name: stages[name] for name in reversed(planned) if name in ancestors}
        _check_stage(item, stage, arriving, upstream, registry)
        available[item.name] = frozenset(kind for kind in arriving if not issubclass(kind, stage.takes)).union(
            stage.makes
        )
        planned[item.name] = PlannedStage(item.name, stage, item.inputs, upstream, ordinals[item.name])
    consumed = {name for item in description.stages for name in item.inputs}
    ends = tuple(name for name in stages if name not in consumed) or (SOURCE,)
    resolved = [replace(item, parameters=stage_parameters(stages[item.name])) for item in description.stages]
    makes = frozenset().union(*(available[name] for name in ends))
    return Plan(
        tuple(planned.values()), ends, makes, dump_pipeline(replace(description, stages=tuple(resolved))), description
    )


def _in_running_order(description: PipelineDescription) -> list[StageDescription]:
    items = {item.name: item for item in description.stages}
    for item in items.values():
        for name in item.inputs:
            if name != SOURCE and name not in items:
                raise item.error(unknown("input", name, [SOURCE, *items]), "inputs")
    try:
        order = graphlib.TopologicalSorter({name: item.inputs for name, item in items.items()}).static_order()
        return [items[name] for name in order if name != SOURCE]
    except graphlib.CycleError as error:
        cycle = error.args[1]
        raise items[cycle[0]].error(f"the pipeline has a cycle: {' -> '.join(cycle)}", "inputs") from error


def _check_stage(
    item: StageDescription,
    stage: Stage,
    arriving: frozenset[type[Message]],
    upstream: Mapping[str, Stage],
    registry: Registry,
) -> None:
    for needed in stage.takes[:1]:
        if not may_include(arriving, needed):
            makers = [
                name
                for name, other in registry.components("stage").items()
                if issubclass(other, Stage) and needed in other.makes and needed not in other.takes
            ]
            hint = f"; it is made by: {', '.join(makers)}" if makers else ""
            raise item.error(f"it needs {needed.__name__}, which nothing before it produces{hint}")
    try:
        stage.check(upstream)
    except PipelineError as error:
        raise item.error(str(error)) from error
    except Exception as error:
        raise item.error(f"its check failed: {describe(error)}") from error
