"""stream-recon node"""

import typer

from stream_recon.cli import options, serving
from stream_recon.server import defaults


def node(
    context: typer.Context,
    host: serving.Host = defaults.HOST,
    port: serving.Port = defaults.NODE_PORT,
    pipeline: serving.Pipeline = "auto",
    pipeline_folder: serving.PipelineFolders = None,
    plugin: options.Plugins = None,
    idle_timeout: serving.IdleTimeout = defaults.IDLE_SECONDS,
    allow_module: serving.Modules = None,
    allow_address: serving.Addresses = None,
    allow_child_processes: serving.ChildProcesses = False,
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
    """Listen as an external node, for a Gadgetron chain to connect to."""
    from stream_recon.server.node import NodeServer

    serving.prepare_process(context.params)
    serving.serve_until_signalled(NodeServer, context.params)
