"""Building a stage, and the methods it hosts, from the values that a pipeline gives."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any, cast

from pydantic import ValidationError

from stream_recon.graph.contracts import Component, Stage
from stream_recon.graph.description import StageDescription
from stream_recon.graph.names import unknown
from stream_recon.graph.registry import Registry
from stream_recon.model.errors import PipelineError


def build_stage(description: StageDescription, registry: Registry) -> Stage:
    """A host has the field `method`, whose parameters are written beside its own, or a list `methods`."""
    try:
        stage_class = cast(type[Stage], registry.find("stage", description.stage))
    except PipelineError as error:
        raise PipelineError(f"{description.place}: {error}") from error
    values = dict(description.parameters)
    fields = stage_class.model_fields
    if stage_class.hosts and "method" in fields:
        name = values.pop("method", None)
        method_class = _find_method(description, "method", name, stage_class.hosts, registry)
        method_values = {key: values.pop(key) for key in list(values) if key not in fields}
        values["method"] = build_component(description, method_class, method_values, neighbours=fields)
    elif stage_class.hosts and "methods" in values:
        items = values["methods"] if isinstance(values["methods"], list) else [values["methods"]]
        values["methods"] = [_listed_method(description, item, stage_class.hosts, registry) for item in items]
    return cast(Stage, build_component(description, stage_class, values))


def stage_parameters(stage: Stage) -> dict[str, Any]:
    """All of a stage's parameters, defaults included, in the form that `build_stage` reads."""
    values = stage.model_dump(mode="json", exclude={"method", "methods"} if stage.hosts else None)
    if stage.hosts and (method := getattr(stage, "method", None)):
        return {"method": method.name, **values, **method.model_dump(mode="json")}
    if stage.hosts and (methods := getattr(stage, "methods", None)):
        listed = [stage_parameters(m) if isinstance(m, Stage) else m.model_dump(mode="json") for m in methods]
        return {"methods": [{method.name: own} for method, own in zip(methods, listed, strict=True)], **values}
    return values


def _listed_method(description: StageDescription, item: Any, base: type[Component], registry: Registry) -> Component:
    name, values = next(iter(item.items())) if isinstance(item, dict) and len(item) == 1 else (item, None)
    if not isinstance(values, dict | None):
        raise description.error(f"write each {base.kind} as 'name' or 'name: {{parameter: value}}'", "methods")
    if base is Stage and isinstance(name, str):
        return build_stage(replace(description, name=name, stage=name, parameters=values or {}, places={}), registry)
    return build_component(description, _find_method(description, "methods", name, base, registry), values or {})


def _find_method(
    description: StageDescription, parameter: str, name: Any, base: type[Component], registry: Registry
) -> type[Component]:
    if not isinstance(name, str):
        choices = ", ".join(registry.components(base.kind))
        raise description.error(f"'{parameter}' must name a {base.kind}. Choices: {choices}", parameter)
    try:
        return registry.find(base.kind, name)
    except PipelineError as error:
        raise description.error(str(error), parameter) from error


def build_component(
    description: StageDescription, component: type[Component], values: Mapping[str, Any], neighbours: Iterable[str] = ()
) -> Component:
    for key in values:
        if key not in component.model_fields:
            raise description.error(unknown("parameter", key, [*component.model_fields, *neighbours]), key)
    try:
        built = component.model_validate(values)
    except ValidationError as error:
        problems = error.errors()
        key = str(problems[0]["loc"][0]) if problems[0]["loc"] else ""
        # A union fails once for each of its alternatives.
        reasons = dict.fromkeys(problem["msg"] for problem in problems if problem["loc"][:1] == problems[0]["loc"][:1])
        given = f" cannot be {values[key]!r:.80}" if key in values else ""
        subject = f"parameter '{key}'{given}: " if key else ""
        raise description.error(subject + ", or: ".join(reasons), key) from error
    for key, value in values.items():
        if isinstance(value, bool) and not isinstance(getattr(built, key), bool):
            raise description.error(f"parameter '{key}' cannot be {str(value).lower()}: it is not a switch", key)
    return built
