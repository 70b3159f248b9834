"""stream-recon pipelines"""

from typing import Annotated

import typer

from stream_recon.cli import options
from stream_recon.cli.console import printable, say


def pipelines(
    pipeline: Annotated[str | None, typer.Argument(help="Check this name or file, and print it in full.")] = None,
    settings: options.Settings = None,
    plugin: options.Plugins = None,
) -> None:
    """List the pipelines, or check one and print it with every parameter."""
    from stream_recon.graph.loading import load_named_pipeline, load_pipeline
    from stream_recon.graph.plan import make_plan
    from stream_recon.graph.registry import Registry
    from stream_recon.model.errors import PipelineError

    registry = Registry(plugin or ())
    for problem in registry.problems:
        say(f"warning: {problem}")
    if pipeline is not None:
        description = load_pipeline(pipeline, registry).with_settings(options.parse_settings(settings))
        comments = "".join(f"# {line}\n" for line in description.summary.splitlines())
        print(printable(comments + make_plan(description, registry).text), end="")
        return
    width = max(map(len, registry.pipelines()), default=0)
    for name in registry.pipelines():
        try:
            summary = " ".join(load_named_pipeline(name, registry).summary.split())
        except PipelineError as error:
            summary = f"(broken: {error})"
        print(printable(f"{name:<{width}}  {summary}"))
