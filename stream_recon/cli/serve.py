"""stream-recon serve"""

import logging
from contextlib import suppress
from pathlib import Path
from typing import Annotated

import typer

from stream_recon.cli import options
from stream_recon.cli.console import printable
from stream_recon.server import defaults


class _PlainFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record)).replace("\n", " ")


def serve(
    host: Annotated[
        str, typer.Option(help="The address to listen on. There is no authentication: trusted networks only.")
    ] = defaults.HOST,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The port; 0 picks a free one.")] = defaults.PORT,
    pipeline: Annotated[str, typer.Option("--pipeline", "-p", help="For clients that name no pipeline.")] = "auto",
    pipeline_folder: Annotated[
        list[Path] | None, typer.Option(help="A folder of further pipelines that clients may name. May be repeated.")
    ] = None,
    plugin: options.Plugins = None,
    idle_timeout: Annotated[
        float, typer.Option(min=0.1, max=1e6, help="Drop a client after this many seconds of silence.")
    ] = defaults.IDLE_SECONDS,
    verbose: options.Verbose = False,
) -> None:
    """Reconstruct the scans that clients send over the MRD protocol."""
    from stream_recon.server.listener import Server

    handler = logging.StreamHandler()
    handler.setFormatter(_PlainFormatter("%(asctime)s %(levelname)-7s %(message)s"))
    logger = logging.getLogger("stream_recon")
    logger.addHandler(handler)
    logger.setLevel(logging.DEBUG if verbose else logging.INFO)
    server = Server(
        host,
        port,
        pipeline=pipeline,
        plugins=plugin or (),
        pipeline_folders=pipeline_folder or (),
        idle_seconds=idle_timeout,
    )
    print(f"listening on {host}:{server.port}", flush=True)
    with suppress(KeyboardInterrupt):
        server.serve_forever()
