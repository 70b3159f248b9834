"""stream-recon run"""

from pathlib import Path
from typing import Annotated

import typer

from stream_recon.cli import options, serving
from stream_recon.cli.console import say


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
    pipeline: Annotated[
        str | None,
        typer.Option(
            "--pipeline",
            "-p",
            help="A pipeline's name, or the path of its file. By default auto, or the one that a recording asks for.",
        ),
    ] = None,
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
    fallback: options.Fallback = None,
    dump: Annotated[
        list[str] | None,
        typer.Option(
            metavar="STAGE=FILE",
            help="Also write all that leaves this stage to a file, for stream_recon.read_dump. May be repeated.",
        ),
    ] = None,
    limit: options.Limits = None,
    allow_module: serving.Modules = None,
    allow_address: serving.Addresses = None,
    allow_child_processes: serving.ChildProcesses = False,
) -> None:
    """Reconstruct raw data files."""
    from stream_recon.api.choice import PipelineChoice
    from stream_recon.api.sources import files_of
    from stream_recon.cli.batch import run_batch
    from stream_recon.cli.batch_names import is_batch, name_outputs
    from stream_recon.cli.dumps import dumping
    from stream_recon.cli.replay import Replay
    from stream_recon.formats.inputs.recording import FileScan
    from stream_recon.graph.cluster import open_executor
    from stream_recon.graph.plan import Plan
    from stream_recon.model.errors import PipelineError
    from stream_recon.model.limits import set_limits
    from stream_recon.stages.memory import Budget

    set_limits(*limit or ())
    if dump and (replicas or is_batch(sources, output)):
        raise PipelineError("--dump goes with a single input, and without --replicas")
    trust = serving.trust_from(allow_module, allow_address, allow_child_processes)
    choice = PipelineChoice(pipeline, options.parse_settings(settings), plugin or (), fallback, trust)
    choice.check(sources)

    def plan_for(scan: FileScan) -> Plan:
        plan = choice.plan_for(scan, say)
        return dumping(plan, dump or (), plugin or (), overwrite, [*output, *inputs]).backed_by(plan.fallback)

    budget = Budget(memory)
    inputs = files_of(*sources, noise, reference, header_file)
    entries = name_outputs(sources, output, output_format, inputs) if is_batch(sources, output) else None
    with open_executor(scheduler, workers) as executor:
        replay = Replay(plan_for, context.params, inputs, executor, budget, noise, replicas, overwrite, verbose)
        if entries is None:
            replay.run(sources[0], output, output_format)
        else:
            run_batch(replay, entries)
