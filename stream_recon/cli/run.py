"""stream-recon run"""

import time
from dataclasses import replace
from typing import Annotated

import typer

from stream_recon.cli import options
from stream_recon.cli.console import counted, say


def run(
    context: typer.Context,
    source: options.Input,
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
) -> None:
    """Reconstruct a raw data file."""
    from stream_recon.api.replicas import replica_maps
    from stream_recon.api.scans import plan_pipeline
    from stream_recon.api.sources import files_of, noise_store
    from stream_recon.api.truncation import Salvage
    from stream_recon.cli.reporting import Reporter, open_input, report_written
    from stream_recon.formats.outputs import open_outputs
    from stream_recon.graph.plan import may_include
    from stream_recon.graph.runner import Run
    from stream_recon.model.errors import DataError
    from stream_recon.model.messages import Image, Measurement, Text, Waveform

    began = time.perf_counter()
    plan = plan_pipeline(pipeline, options.parse_settings(settings), plugin or ())
    scan, reporter = open_input(source, context.params), Reporter(verbose, output)
    salvage, wanted = Salvage(scan), (Image, Measurement, Text, Waveform)
    whole, library = salvage.scan, noise_store(noise, scan)
    if replicas:
        # A pipe can be read only once.
        whole = replace(whole, messages=list(whole.messages))
    running = Run(plan, reporter.watching(whole), wanted=wanted, on_progress=reporter.show_progress, noise=library)
    inputs = files_of(source, noise, reference, header_file)
    with salvage.reporting():
        with open_outputs(output, scan.header.xml, inputs, overwrite, output_format, plan.text) as outputs:
            reporter.collect(iter(running), outputs)
            if not outputs.images:
                if salvage.cut:
                    raise DataError("no image is complete")
                if reporter.only_noise and scan.header.measurement_id:
                    say(f"{source} is a noise scan: it gives no image, and its noise is stored for later scans")
                    return
                reason = "it holds no imaging readouts, or the pipeline left them all out"
                if not may_include(plan.makes, Image):
                    reason = f"the pipeline {pipeline} needs a stage such as 'combine'"
                raise DataError(f"{source} gave no image: {reason}")
            if replicas:
                reporter.collect(replica_maps(plan, whole, library, replicas, 0, reporter.show_progress), outputs)
        if verbose:
            width = max(map(len, running.timings))
            for name, timing in running.timings.items():
                say(f"{name:<{width}} {timing.seconds:7.3f} s  {counted(timing.messages, 'message')}")
        report_written(outputs, time.perf_counter() - began)
