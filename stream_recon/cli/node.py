"""stream-recon node"""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from stream_recon.cli import options
from stream_recon.cli.serve import _PlainFormatter
from stream_recon.server import defaults

_PORT = 9100


def node(
    host: Annotated[str, typer.Option(help="The address to listen on. Use trusted networks only.")] = defaults.HOST,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port of the <connect>; 0 picks a free one.")] = _PORT,
    pipeline: Annotated[str, typer.Option("--pipeline", "-p", help="For chains that name no pipeline.")] = "auto",
    pipeline_folder: Annotated[
        list[Path] | None, typer.Option(help="A folder of further pipelines that chains may name. May be repeated.")
    ] = None,
    plugin: options.Plugins = None,
    idle_timeout: Annotated[
        float, typer.Option(min=0.1, max=1e6, help="Drop a connection after this many seconds of silence.")
    ] = defaults.IDLE_SECONDS,
    allow_module: Annotated[list[str] | None, typer.Option(help="As for 'serve'. May be repeated.")] = None,
    allow_address: Annotated[
        list[str] | None, typer.Option(metavar="HOST:PORT", help="As for 'serve'. May be repeated.")
    ] = None,
    allow_child_processes: Annotated[bool, typer.Option("--allow-child-processes", help="As for 'serve'.")] = False,
    verbose: options.Verbose = False,
) -> None:
    """Listen as an external node, for a Gadgetron chain to connect to."""
    from stream_recon.graph.trust import Trust
    from stream_recon.server.node import NodeServer

    handler = logging.StreamHandler()
    handler.setFormatter(_PlainFormatter("%(asctime)s %(levelname)-7s %(message)s"))
    logger = logging.getLogger("stream_recon")
    # A Python gadget that logs gives the root logger a handler, and every line would show twice.
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.DEBUG if verbose else logging.INFO)
    trust = Trust(tuple(allow_module or ()), tuple(allow_address or ()), allow_child_processes)
    plugins, folders = plugin or (), pipeline_folder or ()
    server = NodeServer(
        host, port, pipeline=pipeline, plugins=plugins, pipeline_folders=folders, idle_seconds=idle_timeout, trust=trust
    )
    print(f"listening on {host}:{server.port}", flush=True)
    with suppress(KeyboardInterrupt):
        server.serve_forever()
