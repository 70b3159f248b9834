"""Whether a plugin's module and classes fit this version of the API, judged without running them."""

import inspect
import re
from types import ModuleType
from typing import Any

from pydantic import PydanticUndefinedAnnotation, PydanticUserError

from stream_recon.graph.contracts import KINDS, Component
from stream_recon.model.errors import PluginError
from stream_recon.model.messages import Calibration, Message
from stream_recon.version import API_VERSION

_NAME = re.compile(r"[\w-]+")
_REQUIRED_ATTRIBUTES = {"stage": ("takes", "makes"), "calibrator": ("produces",)}


def check_api_version(module: ModuleType) -> None:
    wanted = vars(module).get("STREAM_RECON_API", API_VERSION)
    if wanted != API_VERSION:
        advice = "update stream-recon" if isinstance(wanted, int) and wanted > API_VERSION else "update the plugin"
        raise PluginError(
            f"it was written for plugin API {wanted!r:.20}, but this is plugin API {API_VERSION}: {advice}"
        )


def check_class(component: Any) -> None:
    if not (isinstance(component, type) and issubclass(component, KINDS)):
        raise PluginError(f"{component!r} is not a stage, calibrator, reconstructor, combiner or metric")
    subject = f"{component.kind} {component.__name__}"
    required = ("name", *_REQUIRED_ATTRIBUTES.get(component.kind, ()))
    if lacking := [name for name in required if not hasattr(component, name)] + sorted(component.__abstractmethods__):
        raise PluginError(f"{subject} must define {', '.join(lacking)}")
    if not (isinstance(component.name, str) and _NAME.fullmatch(component.name)):
        raise PluginError(f"{subject}: `name` may hold letters, digits, '_' and '-', unlike {component.name!r:.80}")
    if problem := _wrong_declaration(component) or _wrong_signature(component):
        raise PluginError(f"{subject}: {problem}")


def check_parameters(component: type[Component]) -> None:
    """Pydantic would otherwise find such a fault only at the first use."""
    try:
        component.model_rebuild()
    except (PydanticUserError, PydanticUndefinedAnnotation) as error:
        raise PluginError(
            f"{component.kind} {component.__name__} has a parameter that a pipeline cannot give "
            f"({error.message.partition('. ')[0]}); use numbers, text and lists, mark a constant as ClassVar, "
            "and begin the name of any state with an underscore"
        ) from error


def _derives(value: Any, base: type) -> bool:
    return isinstance(value, type) and issubclass(value, base)


def _wrong_declaration(component: Any) -> str:
    for name in ("takes", "makes") if component.kind == "stage" else ():
        kinds = getattr(component, name)
        if not (isinstance(kinds, tuple) and all(_derives(kind, Message) for kind in kinds)):
            return f"`{name}` must be a tuple of message types, like (Image,)"
    if component.kind == "calibrator" and not _derives(component.produces, Calibration):
        return "`produces` must be a subclass of Calibration"
    if component.kind == "reconstructor" and not _derives(component.accepts or Calibration, Calibration):
        return "`accepts` must be a subclass of Calibration, or None"
    return ""


def _wrong_signature(component: Any) -> str:
    base = next(kind for kind in KINDS if issubclass(component, kind))
    for name, declared in vars(base).items():
        if name.startswith(("_", "model_")) or not inspect.isfunction(declared):
            continue
        own = next(vars(parent)[name] for parent in component.__mro__ if name in vars(parent))
        # Counting first spares every start-up some hundred signatures.
        if inspect.isfunction(own) and own.__code__.co_argcount != declared.__code__.co_argcount:
            arguments = list(inspect.signature(declared).parameters)
            try:
                inspect.signature(own, follow_wrapped=False).bind(*arguments)
            except TypeError:
                return f"write its method as {name}({', '.join(arguments)})"
    return ""
