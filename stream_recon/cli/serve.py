"""stream-recon serve"""

from pathlib import Path
from typing import Annotated

import typer

from stream_recon.cli import options, serving
from stream_recon.server import defaults


def serve(
    context: typer.Context,
    host: serving.Host = defaults.HOST,
    port: serving.Port = defaults.PORT,
    pipeline: serving.Pipeline = "auto",
    pipeline_folder: serving.PipelineFolders = None,
    plugin: options.Plugins = None,
    idle_timeout: serving.IdleTimeout = defaults.IDLE_SECONDS,
    allow_module: serving.Modules = None,
    allow_address: serving.Addresses = None,
    allow_child_processes: serving.ChildProcesses = False,
    noise_store: options.NoiseFolder = None,
    noise_hours: Annotated[float, typer.Option(min=0, max=1e6, help="How long stored noise stays valid.")] = 48,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
    fallback: options.Fallback = None,
    record: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep each incoming stream in this folder, for 'run' to replay.")
    ] = None,
    record_quota: Annotated[
        str, typer.Option(metavar="SIZE", help="Delete the oldest recordings to stay within this size.")
    ] = defaults.RECORD_QUOTA,
    stall_timeout: serving.StallTimeout = defaults.STALL_SECONDS,
    drain_timeout: serving.DrainTimeout = defaults.DRAIN_SECONDS,
    max_connections: serving.MaxConnections = defaults.MAX_CONNECTIONS,
    isolate: serving.Isolate = True,
    limit: options.Limits = None,
    allow_peer: serving.Peers = None,
    tls_cert: options.TlsCertificate = None,
    tls_key: options.TlsKey = None,
    tls_ca: options.TlsAuthority = None,
    log_format: serving.Logs = serving.LogFormat.text,
    metrics_port: serving.MetricsPort = None,
    metrics_host: serving.MetricsHost = defaults.HOST,
    verbose: options.Verbose = False,
) -> None:
    """Reconstruct the scans that clients send over the MRD protocol."""
    from stream_recon.formats.noise_store import NoiseStore
    from stream_recon.server.listener import Server

    serving.prepare_process(context.params)
    recorder = None
    if record is not None:
        # Its file locks exist only on POSIX systems.
        from stream_recon.server.recorder import Recorder

        recorder = Recorder(record, record_quota)
    serving.serve_until_signalled(
        Server,
        context.params,
        fallback=fallback,
        noise_store=NoiseStore(noise_store, noise_hours),
        memory=memory,
        scheduler=scheduler,
        workers=workers,
        recorder=recorder,
    )
