"""The options and the main loop that `serve` and `node` share."""

import gc
from collections.abc import Mapping
from contextlib import nullcontext, suppress
from enum import Enum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from stream_recon.cli.options import tls_from

if TYPE_CHECKING:
    from stream_recon.graph.trust import Trust
    from stream_recon.server.listener import Server

Host = Annotated[str, typer.Option(help="The address to listen on. Beyond loopback, it needs --allow-peer.")]
Port = Annotated[int, typer.Option(min=0, max=65535, help="The port; 0 picks a free one.")]
Pipeline = Annotated[str, typer.Option("--pipeline", "-p", help="For clients that name no pipeline.")]
PipelineFolders = Annotated[
    list[Path] | None, typer.Option(help="A folder of further pipelines that clients may name. May be repeated.")
]
IdleTimeout = Annotated[float, typer.Option(min=0.1, max=1e6, help="Drop a client after this many seconds of silence.")]
Modules = Annotated[
    list[str] | None, typer.Option(help="A module whose gadgets a client's pipeline may run. May be repeated.")
]
Addresses = Annotated[
    list[str] | None,
    typer.Option(metavar="HOST:PORT", help="An external node that a client's pipeline may use. May be repeated."),
]
ChildProcesses = Annotated[
    bool, typer.Option("--allow-child-processes", help="Let allowed Python gadgets run in a process of their own.")
]
StallTimeout = Annotated[
    float, typer.Option(min=0.1, max=1e6, help="End a scan whose stages make no progress for this many seconds.")
]
DrainTimeout = Annotated[
    float, typer.Option(min=0, max=1e6, help="After SIGTERM, give the running scans this many seconds.")
]
MaxConnections = Annotated[int, typer.Option(min=1, metavar="N", help="Refuse clients beyond this many at once.")]
Isolate = Annotated[bool, typer.Option(help="Give each scan a process of its own.")]
Peers = Annotated[
    list[str] | None,
    typer.Option(
        metavar="ADDRESS",
        help="A peer or a network, like 10.0.0.0/24, that may connect; no other may. May be repeated.",
    ),
]
MetricsHost = Annotated[str, typer.Option(help="The address for --metrics-port.")]
MetricsPort = Annotated[
    int | None, typer.Option(min=0, max=65535, help="Answer /metrics, for Prometheus, and /health on this port.")
]


class LogFormat(str, Enum):
    text = "text"
    json = "json"


Logs = Annotated[LogFormat, typer.Option(help="With json, each line of the log is an object.")]


def trust_from(modules: Modules, addresses: Addresses, child_processes: bool) -> "Trust":
    from stream_recon.graph.trust import Trust

    return Trust(tuple(modules or ()), tuple(addresses or ()), child_processes)


def prepare_process(given: Mapping[str, Any]) -> None:
    """First of all, since the scans' processes inherit it."""
    from stream_recon.cli.logs import start_logging
    from stream_recon.model.limits import set_limits

    set_limits(*given["limit"] or ())
    start_logging(given["verbose"], given["log_format"] == LogFormat.json)


def serve_until_signalled(kind: "type[Server]", given: Mapping[str, Any], **further: Any) -> None:
    """`given` are the command's parameters, and `further` the server's arguments that only one command has."""
    from stream_recon.numerics.threads import single_threaded_blas
    from stream_recon.server.access import Access

    access, monitor = Access(given["allow_peer"] or (), tls_from(given)), None
    if given["metrics_port"] is not None:
        from stream_recon.server.monitor import Monitor

        monitor = Monitor(given["metrics_host"], given["metrics_port"], access)
    with single_threaded_blas():
        server = kind(
            given["host"],
            given["port"],
            pipeline=given["pipeline"],
            plugins=[Path(path) for path in given["plugin"] or ()],
            pipeline_folders=[Path(path) for path in given["pipeline_folder"] or ()],
            idle_seconds=given["idle_timeout"],
            stall_seconds=given["stall_timeout"],
            drain_seconds=given["drain_timeout"],
            max_connections=given["max_connections"],
            isolate=given["isolate"],
            trust=trust_from(given["allow_module"], given["allow_address"], given["allow_child_processes"]),
            access=access,
            monitor=monitor,
            **further,
        )
        # A full collection would otherwise walk through all that was imported, in the middle of some scan.
        gc.freeze()
        with suppress(KeyboardInterrupt), monitor or nullcontext():
            print(f"listening on {given['host']}:{server.port}", flush=True)
            if monitor:
                print(f"metrics on {given['metrics_host']}:{monitor.port}", flush=True)
            server.serve_until_signalled()
