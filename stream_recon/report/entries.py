"""The pipelines to compare: settings and sweeps shared out among them, and all of it checked before any work."""

import itertools
import json
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from stream_recon.graph.description import PipelineDescription
from stream_recon.graph.loading import load_pipeline
from stream_recon.graph.names import unknown
from stream_recon.graph.plan import Plan, make_plan, may_include
from stream_recon.graph.registry import Registry
from stream_recon.model.errors import PipelineError
from stream_recon.model.messages import Image

REFERENCE = "reference"
MAX_ENTRIES = 100
# These say how the scan is to be read, so the reference needs their settings too.
_READING_STAGES = ("noise", "readout", "buffer")


@dataclass(frozen=True)
class Entry:
    """A pipeline with one choice of settings. `label` tells it from the others."""

    label: str
    name: str
    settings: Mapping[str, Any]
    plan: Plan


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)


def make_entries(
    pipelines: Sequence[str | Path],
    reference: str | Path,
    settings: Mapping[str, Any],
    sweep: Mapping[str, Iterable[Any]],
    registry: Registry,
) -> tuple[list[Entry], Entry]:
    """Those to compare, and the one that makes the reference image.

    `stage.parameter` goes to each pipeline that has the stage, and `pipeline:stage.parameter` to that one alone.
    """
    names, swept = _names(pipelines), _listed(sweep)
    loaded = [load_pipeline(pipeline, registry) for pipeline in pipelines]
    plain = load_pipeline(reference, registry)
    stages = {name: _stage_names(item) for name, item in zip(names, loaded, strict=True)}
    scopes = {**{str(pipeline): name for pipeline, name in zip(pipelines, names, strict=True)}, **{n: n for n in names}}
    reading = _stage_names(plain).intersection(_READING_STAGES)
    fixed = _shared_out(settings, {**scopes, REFERENCE: ""}, {**stages, "": reading})
    varied = _shared_out(swept, scopes, stages)
    entries: list[Entry] = []
    for name, description in zip(names, loaded, strict=True):
        if both := fixed[name].keys() & varied[name].keys():
            raise PipelineError(f"{min(both)} is both set and swept in {name}; choose one")
        for values in itertools.product(*varied[name].values()):
            if len(entries) == MAX_ENTRIES:
                raise PipelineError(f"at most {MAX_ENTRIES} pipelines and points of a sweep can be compared at once")
            point = dict(zip(varied[name], values, strict=True))
            label = " ".join([name, *(f"{key}={value_text(value)}" for key, value in point.items())])
            entries.append(_entry(label, name, description, {**fixed[name], **point}, registry))
    return entries, _entry(REFERENCE, Path(reference).name, plain, fixed[""], registry)


def _names(pipelines: Sequence[str | Path]) -> list[str]:
    """Without their folders, unless those are all that tells two apart."""
    given = list(map(str, pipelines))
    if not given:
        raise PipelineError("name at least one pipeline to compare")
    if twice := [name for name in given if given.count(name) > 1]:
        raise PipelineError(f"the pipeline {twice[0]} is named twice; to vary a parameter, sweep it")
    short = [Path(name).name for name in given]
    return [name if short.count(name) == 1 else path for name, path in zip(short, given, strict=True)]


def _listed(sweep: Mapping[str, Iterable[Any]]) -> dict[str, list[Any]]:
    lists = {}
    for key, values in sweep.items():
        lists[key] = list(values) if isinstance(values, Iterable) and not isinstance(values, str) else []
        if not lists[key] or len(set(map(value_text, lists[key]))) < len(lists[key]):
            raise PipelineError(f"sweep {key}: give a list of different values")
    return lists


def _stage_names(description: PipelineDescription) -> set[str]:
    return {stage.name for stage in description.stages}


def _shared_out(
    values: Mapping[str, Any], scopes: Mapping[str, str], stages: Mapping[str, set[str]]
) -> dict[str, dict[str, Any]]:
    shares: dict[str, dict[str, Any]] = {name: {} for name in stages}
    # A value for one pipeline comes last, and so wins over one for all.
    for key in sorted(values, key=lambda key: ":" in key):
        scope, _, setting = key.rpartition(":")
        stage = setting.rpartition(".")[0]
        if not stage:
            raise PipelineError(f"setting {key}: write it as stage.parameter or pipeline:stage.parameter")
        if scope and scope not in scopes:
            raise PipelineError(f"setting {key}: {unknown('pipeline', scope, scopes)}")
        takers = [scopes[scope]] if scope else [name for name, own in stages.items() if stage in own]
        if not takers:
            raise PipelineError(f"setting {key}: {unknown('stage', stage, set().union(*stages.values()))}")
        for name in takers:
            shares[name][setting] = values[key]
    return shares


def _entry(
    label: str, name: str, description: PipelineDescription, settings: Mapping[str, Any], registry: Registry
) -> Entry:
    try:
        plan = make_plan(description.with_settings(settings), registry)
    except PipelineError as error:
        hint = " (pipeline:stage.parameter sets a value for one pipeline alone)" if settings else ""
        raise PipelineError(f"{label}: {error}{hint}") from error
    if not may_include(plan.makes, Image):
        raise PipelineError(f"the pipeline {name} makes no image; it needs a stage such as 'combine'")
    return Entry(label, name, settings, plan)
