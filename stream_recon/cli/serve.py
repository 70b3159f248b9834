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
    allow_module: Annotated[
        list[str] | None, typer.Option(help="A module whose Python gadgets clients may run. May be repeated.")
    ] = None,
    allow_address: Annotated[
        list[str] | None,
        typer.Option(metavar="HOST:PORT", help="An external node that clients may use. May be repeated."),
    ] = None,
    allow_child_processes: Annotated[
        bool, typer.Option("--allow-child-processes", help="Let allowed Python gadgets run in a process of their own.")
    ] = False,
    noise_store: options.NoiseFolder = None,
    noise_hours: Annotated[float, typer.Option(min=0, max=1e6, help="How long stored noise stays valid.")] = 48,
    verbose: options.Verbose = False,
) -> None:
    """Reconstruct the scans that clients send over the MRD protocol."""
    from stream_recon.formats.noise_store import NoiseStore
    from stream_recon.graph.trust import Trust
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
        trust=Trust(tuple(allow_module or ()), tuple(allow_address or ()), allow_child_processes),
        noise_store=NoiseStore(noise_store, noise_hours),
    )
    print(f"listening on {host}:{server.port}", flush=True)
    with suppress(KeyboardInterrupt):
        server.serve_forever()
