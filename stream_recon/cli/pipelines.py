"""stream-recon pipelines"""

import json
from enum import Enum
from typing import TYPE_CHECKING, Annotated

import typer

from stream_recon.cli import options
from stream_recon.cli.console import printable, say
from stream_recon.model.errors import PipelineError

if TYPE_CHECKING:
    from stream_recon.graph.registry import Registry


class Drawing(str, Enum):
    TEXT = "text"
    DOT = "dot"
    MERMAID = "mermaid"


def pipelines(
    pipeline: Annotated[str | None, typer.Argument(help="Check this name or file, and print it in full.")] = None,
    settings: options.Settings = None,
    plugin: options.Plugins = None,
    graph: Annotated[Drawing | None, typer.Option(help="Draw the pipeline's graph; dot is for Graphviz.")] = None,
    schema: Annotated[bool, typer.Option("--schema", help="Print the JSON Schema of pipeline files.")] = False,
) -> None:
    """List the pipelines; check one and print or draw it; or print the schema for editors."""
    from stream_recon.graph import drawing
    from stream_recon.graph.loading import load_pipeline
    from stream_recon.graph.plan import make_plan
    from stream_recon.graph.registry import Registry
    from stream_recon.graph.schema import pipeline_schema

    if pipeline is None and (graph or settings):
        raise PipelineError(f"{'--graph' if graph else '--set'} needs a pipeline's name or file")
    if pipeline is not None and schema:
        raise PipelineError("--schema describes all pipelines, so give it no name or file")
    registry = Registry(plugin or ())
    for problem in registry.problems:
        _warn(problem)
    if pipeline is None:
        print(json.dumps(pipeline_schema(registry, _warn), indent=1) if schema else printable(_listing(registry)))
        return
    description = load_pipeline(pipeline, registry).with_settings(options.parse_settings(settings))
    plan = make_plan(description, registry)
    for note in description.notes:
        _warn(note)
    if graph:
        draw = {Drawing.TEXT: drawing.as_text, Drawing.DOT: drawing.as_dot, Drawing.MERMAID: drawing.as_mermaid}[graph]
        print(printable(draw(plan)))
    else:
        comments = "".join(f"# {line}\n" for line in description.summary.splitlines())
        print(printable(comments + plan.text), end="")


def _warn(problem: str) -> None:
    say(f"warning: {problem}")


def _listing(registry: "Registry") -> str:
    from stream_recon.graph.loading import load_named_pipeline

    width, lines = max(map(len, registry.pipelines()), default=0), []
    for name in registry.pipelines():
        try:
            summary = " ".join(load_named_pipeline(name, registry).summary.split())
        except PipelineError as error:
            summary = f"(broken: {error})"
        lines.append(f"{name:<{width}}  {summary}")
    return "\n".join(lines)
