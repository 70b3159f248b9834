"""stream-recon node"""

from stream_recon.cli import options, serving
from stream_recon.server import defaults


def node(
    host: serving.Host = defaults.HOST,
    port: serving.Port = defaults.NODE_PORT,
    pipeline: serving.Pipeline = "auto",
    pipeline_folder: serving.PipelineFolders = None,
    plugin: options.Plugins = None,
    idle_timeout: serving.IdleTimeout = defaults.IDLE_SECONDS,
    allow_module: serving.Modules = None,
    allow_address: serving.Addresses = None,
    allow_child_processes: serving.ChildProcesses = False,
    verbose: options.Verbose = False,
) -> None:
    """Listen as an external node, for a Gadgetron chain to connect to."""
    from stream_recon.server.node import NodeServer

    serving.start_logging(verbose)
    trust = serving.trust_from(allow_module, allow_address, allow_child_processes)
    plugins, folders = plugin or (), pipeline_folder or ()
    server = NodeServer(
        host, port, pipeline=pipeline, plugins=plugins, pipeline_folders=folders, idle_seconds=idle_timeout, trust=trust
    )
    serving.serve_until_interrupted(server, host)
