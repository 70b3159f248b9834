"""A plugin class in words, for the listing and the parameter reference."""

import inspect
import json
from typing import Any, NamedTuple

from stream_recon.graph.contracts import Component

_BOUNDS = {"minimum": ">=", "exclusiveMinimum": ">", "maximum": "<=", "exclusiveMaximum": "<"}


class Parameter(NamedTuple):
    """`default` is JSON text, or None if a value is required."""

    name: str
    values: str
    default: str | None
    help: str


def documentation(component: type[Component]) -> str:
    return inspect.cleandoc(component.__doc__ or "") or "(no description)"


def relations(component: type[Component]) -> list[str]:
    lines = []
    for relation in ("takes", "makes", "produces", "accepts"):
        if kinds := getattr(component, relation, None):
            names = [kind.__name__ for kind in (kinds if isinstance(kinds, tuple) else [kinds])]
            lines.append(f"{relation}: {', '.join(names)}")
    return lines


def parameters_of(component: type[Component]) -> list[Parameter]:
    schema = component.model_json_schema()
    parameters = []
    for name, field in schema["properties"].items():
        default = None if name in schema.get("required", ()) else json.dumps(field.get("default"))
        parameters.append(Parameter(name, _type_of(field), default, field.get("description", "")))
    return parameters


def _type_of(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return " or ".join(map(_type_of, schema["anyOf"]))
    if "enum" in schema or "const" in schema:
        return " | ".join(map(str, schema.get("enum") or [schema["const"]]))
    if "items" in schema:
        return f"list of ({_type_of(schema['items'])})"
    bounds = [f"{sign} {schema[key]:g}" for key, sign in _BOUNDS.items() if key in schema]
    return " ".join([schema.get("type", "name"), ", ".join(bounds)]).strip()
