"""stream-recon run"""

import time

from stream_recon.cli import options
from stream_recon.cli.console import counted, say


def run(
    source: options.Input,
    output: options.Outputs,
    pipeline: options.Pipeline = "auto",
    settings: options.Settings = None,
    plugin: options.Plugins = None,
    overwrite: options.Overwrite = False,
    verbose: options.Verbose = False,
) -> None:
    """Reconstruct a raw data file."""
    from stream_recon.api.scans import open_scan, plan_pipeline
    from stream_recon.cli.reporting import Reporter, report_written
    from stream_recon.formats.outputs import open_outputs
    from stream_recon.graph.runner import Run
    from stream_recon.model.errors import DataError, PipelineError
    from stream_recon.model.messages import Image, Measurement, Text, Waveform

    began = time.perf_counter()
    plan = plan_pipeline(pipeline, options.parse_settings(settings), plugin or ())
    if not any(issubclass(kind, Image) for kind in plan.makes):
        raise PipelineError(f"the pipeline {pipeline} makes no images; it needs a stage such as 'combine'")
    scan, reporter = open_scan(source), Reporter(verbose)
    wanted = (Image, Measurement, Text, Waveform)
    running = Run(plan, reporter.watching(scan), wanted=wanted, on_progress=reporter.show_progress)
    with open_outputs(output, scan.header.xml, [source], overwrite) as outputs:
        reporter.collect(iter(running), outputs)
        if not outputs.images:
            raise DataError(f"{source} gave no image: it holds no imaging readouts, or the pipeline left them all out")
    if verbose:
        width = max(map(len, running.timings))
        for name, timing in running.timings.items():
            say(f"{name:<{width}} {timing.seconds:7.3f} s  {counted(timing.messages, 'message')}")
    report_written(outputs, time.perf_counter() - began)
