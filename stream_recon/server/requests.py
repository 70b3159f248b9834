"""From what a client asks for to a plan that it is allowed."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from stream_recon.formats.wire import Control, Id, text_message
from stream_recon.graph.contracts import Component
from stream_recon.graph.description import PipelineDescription
from stream_recon.graph.loading import (
    decode_pipeline,
    find_pipeline,
    load_named_pipeline,
    load_pipeline,
    load_pipeline_text,
)
from stream_recon.graph.pipeline_yaml import parse_setting
from stream_recon.graph.plan import Fallback, Plan, make_plan, plan_fallback
from stream_recon.graph.registry import Plugin, Registry
from stream_recon.graph.trust import Need, Trust
from stream_recon.model.errors import PipelineError, StreamReconError
from stream_recon.server.logs import logger

_ORIGIN = "the client's pipeline"
_NAME = re.compile(r"[\w.-]+")
_PIPELINE_KEYS = ("customconfig", "config")


def settings_in(message: Control) -> dict[str, Any] | None:
    """The parameters of a FIRE or OpenRecon settings message; None for any other text."""
    if not message.text.lstrip().startswith("{"):
        return None
    try:
        parameters = json.loads(message.text).get("parameters", {})
    except (ValueError, RecursionError) as error:
        raise PipelineError(f"the settings message is not valid JSON: {error}") from error
    if not isinstance(parameters, dict):
        raise PipelineError("the settings message's 'parameters' must be an object")
    return parameters


@dataclass(frozen=True)
class Planner:
    """`default` and `fallback` are the operator's own choices, and are trusted as they stand."""

    registry: Registry
    default: Plan
    trust: Trust
    fallback: Fallback | None = None
    _prepared: dict[Path | None, Plan] = field(default_factory=dict)
    _versions: dict[Path, tuple[int, int]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        pipeline: str | Path,
        fallback: str | Path | None,
        plugins: Iterable[Plugin],
        pipeline_folders: Iterable[Path],
        trust: Trust,
    ) -> "Planner":
        folders = [Path(folder) for folder in pipeline_folders]
        for folder in folders:
            if not folder.is_dir():
                raise PipelineError(f"the pipeline folder {folder} does not exist")
        registry = Registry(plugins, folders)
        for problem in registry.problems:
            logger.warning("%s", problem)
        default = make_plan(load_pipeline(pipeline, registry), registry)
        return cls(registry, default, trust, None if fallback is None else plan_fallback(fallback, registry))

    def prepare(self) -> None:
        """Plan every pipeline that has a name. One that is invalid or not allowed fails when a client asks for it."""
        with suppress(OSError):
            self._versions.update(self._current_versions())
        for name, path in self.registry.pipelines().items():
            with suppress(StreamReconError):
                self._prepared[path] = self._plan_anew(text_message(Id.PIPELINE_NAME, name), {})

    def _current_versions(self) -> dict[Path, tuple[int, int]]:
        files = {path: path.stat() for path in self.registry.pipelines().values()}
        return {path: (status.st_ctime_ns, status.st_size) for path, status in files.items()}

    def _already_planned(self, request: Control) -> Plan | None:
        """The operator may edit files while the server runs, and a chain may include another file."""
        name = self.name_in(request)
        with suppress(OSError):
            if name is not None and self._versions == self._current_versions():
                return self._prepared.get(find_pipeline(name, self.registry))
        return None

    def name_in(self, request: Control) -> str | None:
        """FIRE's clients also send a name as the pipeline's text."""
        text = request.text.strip()
        return text if request.id == Id.PIPELINE_NAME or _NAME.fullmatch(text) else None

    def may_be_replaced(self, request: Control) -> bool:
        """OpenRecon first sends a bare placeholder, and the real name in its settings message."""
        name = self.name_in(request)
        return name is not None and "." not in name and find_pipeline(name, self.registry) is None

    def plan(self, request: Control | None, settings: Mapping[str, Any] | None = None) -> Plan:
        # A scanner sends the fields that were left blank too.
        settings = {key: value for key, value in (settings or {}).items() if value != ""}
        if names := [str(name) for key in _PIPELINE_KEYS if (name := settings.pop(key, None))]:
            request = Control(Id.PIPELINE_NAME, names[0].encode(errors="replace"))
        if not settings and (ready := self._already_planned(request) if request else self.default):
            return ready.backed_by(self.fallback)
        return self._plan_anew(request, settings).backed_by(self.fallback)

    def _plan_anew(self, request: Control | None, settings: Mapping[str, Any]) -> Plan:
        description = self._load(request) if request else self.default.description
        plan = make_plan(self._overridden(description, settings), self.registry)
        granted = {need for _, needs in _needs(self.default) for need in needs} if request is None else set()
        for name, needs in _needs(plan):
            self.trust.check(name, [need for need in needs if need not in granted])
        return plan

    def _load(self, request: Control) -> PipelineDescription:
        if (name := self.name_in(request)) is not None:
            return load_named_pipeline(name, self.registry)
        return load_pipeline_text(decode_pipeline(request.content, _ORIGIN), _ORIGIN, self.registry)

    def _overridden(self, description: PipelineDescription, settings: Mapping[str, Any]) -> PipelineDescription:
        """Keys are `stage.parameter`, or a parameter that only one stage has. Scanners add keys of their own."""
        overrides, notes = {}, list(description.notes)
        owners = self._owners(description) if any("." not in key for key in settings) else {}
        for key, value in settings.items():
            stages = owners.get(key, [])
            if "." not in key and len(stages) != 1:
                notes.append(f"the setting {key[:80]!r} was not used: write it as stage.parameter")
                continue
            name = key if "." in key else f"{stages[0]}.{key}"
            overrides[name] = _from_text(value) if isinstance(value, str) else value
        return replace(description.with_settings(overrides), notes=tuple(notes))

    def _owners(self, description: PipelineDescription) -> dict[str, list[str]]:
        owners: dict[str, list[str]] = {}
        for item in make_plan(description, self.registry).stages:
            for component in (item.stage, getattr(item.stage, "method", None)):
                for parameter in type(component).model_fields if isinstance(component, Component) else ():
                    owners.setdefault(parameter, []).append(item.name)
        return owners


def _needs(plan: Plan) -> Iterator[tuple[str, Iterable[Need]]]:
    yield from ((item.name, item.stage.needs()) for item in plan.stages)
    if plan.fallback:
        yield from ((f"{name} of the fallback", needs) for name, needs in _needs(plan.fallback.plan))


def _from_text(value: str) -> Any:
    """A scanner's user interface sends everything as text. Numbers and switches are converted on validation."""
    return parse_setting(f"value={value}")[1] if value.startswith("[") else value
