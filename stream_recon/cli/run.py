"""stream-recon run"""

from pathlib import Path
from typing import Annotated

import typer

from stream_recon.cli import options


def run(
    context: typer.Context,
    sources: Annotated[
        list[Path],
        typer.Argument(
            metavar="INPUT...",
            help=f"{options.INPUT_HELP} With several, -o is a folder or a pattern such as 'out/{{stem}}.h5', "
            "and finished outputs are skipped.",
        ),
    ],
    output: options.Outputs,
    pipeline: options.Pipeline = "auto",
    settings: options.Settings = None,
    plugin: options.Plugins = None,
    noise: options.Noise = None,
    overwrite: options.Overwrite = False,
    verbose: options.Verbose = False,
    measurement: options.Measurement = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    header: options.Header = None,
    header_file: options.HeaderFile = None,
    reference: options.Reference = None,
    output_format: options.Format = None,
    replicas: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Also write g-factor, SNR and noise maps, from N more runs with added noise."
        ),
    ] = None,
    memory: options.Memory = None,
    scheduler: options.Scheduler = None,
    workers: options.Workers = None,
) -> None:
    """Reconstruct raw data files."""
    from stream_recon.api.scans import plan_pipeline
    from stream_recon.api.sources import files_of
    from stream_recon.cli.batch import run_batch
    from stream_recon.cli.batch_names import is_batch, name_outputs
    from stream_recon.cli.replay import Replay
    from stream_recon.graph.cluster import open_executor
    from stream_recon.stages.memory import Budget, parse_size

    plan = plan_pipeline(pipeline, options.parse_settings(settings), plugin or ())
    budget = Budget(None if memory is None else parse_size(memory))
    inputs = files_of(*sources, noise, reference, header_file)
    entries = name_outputs(sources, output, output_format, inputs) if is_batch(sources, output) else None
    with open_executor(scheduler, workers) as executor:
        replay = Replay(plan, pipeline, context.params, inputs, executor, budget, noise, replicas, overwrite, verbose)
        if entries is None:
            replay.run(sources[0], output, output_format)
        else:
            run_batch(replay, entries)
