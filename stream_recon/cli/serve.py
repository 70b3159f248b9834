"""stream-recon serve"""

from typing import Annotated

import typer

from stream_recon.cli import options, serving
from stream_recon.server import defaults


def serve(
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
    verbose: options.Verbose = False,
) -> None:
    """Reconstruct the scans that clients send over the MRD protocol."""
    from stream_recon.formats.noise_store import NoiseStore
    from stream_recon.graph.cluster import open_executor
    from stream_recon.server.listener import Server

    serving.start_logging(verbose)
    with open_executor(scheduler, workers, plugin or ()) as executor:
        server = Server(
            host,
            port,
            pipeline=pipeline,
            plugins=plugin or (),
            pipeline_folders=pipeline_folder or (),
            idle_seconds=idle_timeout,
            trust=serving.trust_from(allow_module, allow_address, allow_child_processes),
            noise_store=NoiseStore(noise_store, noise_hours),
            memory=memory,
            executor=executor,
        )
        serving.serve_until_interrupted(server, host)
