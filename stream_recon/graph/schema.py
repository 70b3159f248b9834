"""The JSON Schema of pipeline files, for editors. It follows the layout that `parameters.build_stage` reads."""

from collections.abc import Callable
from typing import Any

from pydantic import BeforeValidator

from stream_recon.graph.contracts import KINDS, Component
from stream_recon.graph.explanation import documentation
from stream_recon.graph.registry import Registry
from stream_recon.model.errors import describe

Schema = dict[str, Any]

_WIRING = {
    "name": {"type": "string", "description": "This stage's own name, for `inputs`, `--set` and errors."},
    "inputs": {
        "type": ["string", "array"],
        "items": {"type": "string"},
        "minItems": 1,
        "description": "The stages that feed this one; by default the one before it. `source` is the scan.",
    },
}


def pipeline_schema(registry: Registry, warn: Callable[[str], None]) -> Schema:
    """A plugin whose parameters have no schema is left out, and named to `warn`."""
    definitions: Schema = {}
    own: dict[str, dict[str, Schema]] = {base.kind: {} for base in KINDS}
    for kind, schemas in own.items():
        for name, component in registry.components(kind).items():
            try:
                schemas[name] = _parameters(component, definitions)
            except Exception as error:
                warn(f"{kind} '{name}' from {registry.origins[component]} is left out: {describe(error)}")
    stages = {}
    for name, schema in own["stage"].items():
        hosted = getattr(registry.find("stage", name), "hosts", None)
        properties = {**_WIRING, **schema["properties"]}
        if hosted and "method" in properties:
            stages[name] = _host({**schema, "properties": properties}, own[hosted.kind])
            continue
        if hosted and "methods" in properties:
            item = _reference(hosted.kind)
            properties["methods"] = {"anyOf": [item, {"type": "array", "items": item}]}
        stages[name] = {**schema, "properties": properties}
    definitions |= {kind: _entry(schemas) for kind, schemas in {**own, "stage": stages}.items()}
    listing = {"type": "array", "items": _reference("stage")}
    return {
        "$schema": "https://json-schema.org/draft/2020-12/schema",
        "title": "stream-recon pipeline",
        "type": ["array", "object"],
        "items": _reference("stage"),
        "properties": {
            "description": {"type": "string"},
            "any_input": {"type": "boolean", "description": "Let the source bring images and compound messages too."},
            "fallback": {
                "type": "string",
                "description": "The name of the pipeline that takes over if this one fails.",
            },
            "stages": listing,
        },
        "required": ["stages"],
        "additionalProperties": False,
        "$defs": definitions,
    }


def _reference(name: str) -> Schema:
    return {"$ref": f"#/$defs/{name}"}


def _parameters(component: type[Component], definitions: Schema) -> Schema:
    prefix = f"{component.kind}.{component.name}."
    schema = component.model_json_schema(ref_template=f"#/$defs/{prefix}{{model}}")
    definitions |= {prefix + name: nested for name, nested in schema.get("$defs", {}).items()}
    properties = schema["properties"]
    for name, field in component.model_fields.items():
        # Such a validator lets one word stand for a list.
        if "items" in properties.get(name, ()) and any(isinstance(item, BeforeValidator) for item in field.metadata):
            listed = properties[name]
            single = listed["items"] if "enum" in listed["items"] else {"type": ["string", "number"]}
            properties[name] = {"description": listed.get("description", ""), "anyOf": [listed, single]}
    required = schema.get("required", [])
    return {
        "description": documentation(component),
        "type": "object" if required else ["object", "null"],
        "properties": properties,
        "required": required,
        "additionalProperties": False,
    }


def _host(host: Schema, methods: dict[str, Schema]) -> Schema:
    """The chosen method's parameters stand beside the host's."""
    cases: list[Schema | bool] = [
        {
            "if": {"properties": {"method": {"const": name}}, "required": ["method"]},
            "then": {**method, "properties": {**method["properties"], **dict.fromkeys(host["properties"], True)}},
        }
        for name, method in methods.items()
    ]
    properties = {**host["properties"], "method": {"enum": list(methods)}}
    return {**host, "properties": properties, "additionalProperties": True, "allOf": cases or [False]}


def _entry(schemas: dict[str, Schema]) -> Schema:
    """`name`, or `name: {parameter: value}`."""
    return {
        "if": {"type": "string"},
        "then": {"enum": [name for name, schema in schemas.items() if not schema["required"]]},
        "else": {
            "type": "object",
            "properties": schemas,
            "additionalProperties": False,
            "minProperties": 1,
            "maxProperties": 1,
        },
    }
