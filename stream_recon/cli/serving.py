"""The options and the main loop that `serve` and `node` share."""

import gc
import logging
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from stream_recon.cli.console import printable

if TYPE_CHECKING:
    from stream_recon.graph.trust import Trust
    from stream_recon.server.listener import Server

Host = Annotated[str, typer.Option(help="The address to listen on. There is no authentication: trusted networks only.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The port; 0 picks a free one.")]
Pipeline = Annotated[str, typer.Option("--pipeline", "-p", help="For clients that name no pipeline.")]
PipelineFolders = Annotated[
    list[Path] | None, typer.Option(help="A folder of further pipelines that clients may name. May be repeated.")
]
IdleTimeout = Annotated[float, typer.Option(min=0.1, max=1e6, help="Drop a client after this many seconds of silence.")]
Modules = Annotated[
    list[str] | None, typer.Option(help="A module whose Python gadgets clients may run. May be repeated.")
]
Addresses = Annotated[
    list[str] | None, typer.Option(metavar="HOST:PORT", help="An external node that clients may use. May be repeated.")
]
ChildProcesses = Annotated[
    bool, typer.Option("--allow-child-processes", help="Let allowed Python gadgets run in a process of their own.")
]


class _PlainFormatter(logging.Formatter):
    def formatMessage(self, record: logging.LogRecord) -> str:
        return printable(super().formatMessage(record)).replace("\n", " ")


def start_logging(verbose: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_PlainFormatter("%(asctime)s %(levelname)-7s %(message)s"))
    logger = logging.getLogger("stream_recon")
    # A Python gadget that logs gives the root logger a handler, and every line would show twice.
    logger.handlers, logger.propagate = [handler], False
    logger.setLevel(logging.DEBUG if verbose else logging.INFO)


def trust_from(modules: Modules, addresses: Addresses, child_processes: bool) -> "Trust":
    from stream_recon.graph.trust import Trust

    return Trust(tuple(modules or ()), tuple(addresses or ()), child_processes)


def serve_until_interrupted(server: "Server", host: str) -> None:
    from stream_recon.numerics.threads import single_threaded_blas

    # A full collection would otherwise walk through all that was imported, in the middle of some scan.
    gc.freeze()
    with suppress(KeyboardInterrupt), single_threaded_blas():
        print(f"listening on {host}:{server.port}", flush=True)
        server.serve_forever()
