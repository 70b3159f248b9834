"""stream-recon plugins"""

import inspect
import json
import textwrap
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_recon.cli import options
from stream_recon.cli.console import printable, say

if TYPE_CHECKING:
    from stream_recon.graph.contracts import Component

_BOUNDS = {"minimum": ">=", "exclusiveMinimum": ">", "maximum": "<=", "exclusiveMaximum": "<"}
_WIDTH = 110


def plugins(
    name: Annotated[str | None, typer.Argument(help="Explain this one, with its parameters.")] = None,
    plugin: options.Plugins = None,
) -> None:
    """List the stages, calibrators, reconstructors, combiners and metrics, or explain one."""
    from stream_recon.graph.contracts import KINDS
    from stream_recon.graph.names import unknown
    from stream_recon.graph.registry import Registry
    from stream_recon.model.errors import PluginError

    registry = Registry(plugin or ())
    for problem in registry.problems:
        say(f"warning: {problem}")
    by_kind = {base.kind: registry.components(base.kind) for base in KINDS}
    if name is None:
        width = max((len(key) for components in by_kind.values() for key in components), default=0)
        for kind, components in by_kind.items():
            print(f"{kind}s")
            for key, component in components.items():
                print(printable(f"  {key:<{width}}  {_documentation(component).splitlines()[0]}"))
        print("\n'stream-recon plugins NAME' explains one, with its parameters.")
        return
    matches = [components[name] for components in by_kind.values() if name in components]
    if not matches:
        raise PluginError(unknown("plugin", name, {key for components in by_kind.values() for key in components}))
    print("\n\n".join(printable(_explain(component, registry.origins[component])) for component in matches))


def _documentation(component: "type[Component]") -> str:
    return inspect.cleandoc(component.__doc__ or "") or "(no description)"


def _explain(component: "type[Component]", origin: str) -> str:
    lines = [f"{component.kind} {component.name}, from {origin}", "", _documentation(component), ""]
    for relation in ("takes", "makes", "produces", "accepts"):
        if kinds := getattr(component, relation, None):
            names = [kind.__name__ for kind in (kinds if isinstance(kinds, tuple) else [kinds])]
            lines.append(f"{relation}: {', '.join(names)}")
    schema = component.model_json_schema()
    lines.append("parameters:" if schema["properties"] else "parameters: none")
    for key, field in schema["properties"].items():
        default = "required" if key in schema.get("required", ()) else f"default {json.dumps(field.get('default'))}"
        lines.append(f"  {key}: {_type_of(field)}; {default}")
        lines += textwrap.wrap(field.get("description", ""), _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 6)
    return "\n".join(lines)


def _type_of(schema: dict[str, Any]) -> str:
    if "anyOf" in schema:
        return " or ".join(map(_type_of, schema["anyOf"]))
    if "enum" in schema or "const" in schema:
        return " | ".join(map(str, schema.get("enum") or [schema["const"]]))
    if "items" in schema:
        return f"list of ({_type_of(schema['items'])})"
    bounds = [f"{sign} {schema[key]:g}" for key, sign in _BOUNDS.items() if key in schema]
    return " ".join([schema.get("type", "name"), ", ".join(bounds)]).strip()
