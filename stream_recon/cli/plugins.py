"""stream-recon plugins"""

import textwrap
from typing import TYPE_CHECKING, Annotated

import typer

from stream_recon.cli import options
from stream_recon.cli.console import printable, say

if TYPE_CHECKING:
    from stream_recon.graph.contracts import Component

_WIDTH = 110


def plugins(
    name: Annotated[str | None, typer.Argument(help="Explain this one, with its parameters.")] = None,
    plugin: options.Plugins = None,
) -> None:
    """List the stages, calibrators, reconstructors, combiners and metrics, or explain one."""
    from stream_recon.graph.contracts import KINDS
    from stream_recon.graph.explanation import documentation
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
                print(printable(f"  {key:<{width}}  {documentation(component).splitlines()[0]}"))
        print("\n'stream-recon plugins NAME' explains one, with its parameters.")
        return
    matches = [components[name] for components in by_kind.values() if name in components]
    if not matches:
        raise PluginError(unknown("plugin", name, {key for components in by_kind.values() for key in components}))
    print("\n\n".join(printable(_explain(component, registry.origins[component])) for component in matches))


def _explain(component: "type[Component]", origin: str) -> str:
    from stream_recon.graph.explanation import documentation, parameters_of, relations

    lines = [f"{component.kind} {component.name}, from {origin}", "", documentation(component), ""]
    lines += relations(component)
    lines.append("parameters:" if component.model_fields else "parameters: none")
    for name, values, default, help_text in parameters_of(component):
        lines.append(f"  {name}: {values}; {'required' if default is None else f'default {default}'}")
        lines += textwrap.wrap(help_text, _WIDTH, initial_indent=" " * 6, subsequent_indent=" " * 6)
    return "\n".join(lines)
