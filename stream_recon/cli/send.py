"""stream-recon send"""

import time
from typing import Annotated

import typer

from stream_recon.cli import options
from stream_recon.cli.console import say
from stream_recon.server import defaults


def send(
    context: typer.Context,
    source: options.Input,
    output: options.Outputs,
    pipeline: options.Pipeline = "auto",
    settings: options.Settings = None,
    host: options.Host = defaults.HOST,
    port: options.Port = defaults.PORT,
    pace: Annotated[
        float,
        typer.Option(min=0, max=1e6, metavar="MS", help="Send one readout every MS milliseconds, like a scanner."),
    ] = 0,
    timeout: Annotated[
        float, typer.Option(min=0.1, max=1e6, help="Give up after this many seconds without traffic.")
    ] = defaults.CLIENT_IDLE_SECONDS,
    overwrite: options.Overwrite = False,
    verbose: options.Verbose = False,
    measurement: options.Measurement = None,
    variable: options.Variable = None,
    axes: options.Axes = None,
    header: options.Header = None,
    header_file: options.HeaderFile = None,
    reference: options.Reference = None,
    output_format: options.Format = None,
    limit: options.Limits = None,
    tls: options.UseTls = False,
    tls_ca: options.TlsAuthority = None,
    tls_cert: options.TlsCertificate = None,
    tls_key: options.TlsKey = None,
) -> None:
    """Send a raw data file to an MRD server, and store the images that come back."""
    from stream_recon.api.scans import pipeline_request
    from stream_recon.api.sources import files_of
    from stream_recon.api.truncation import Salvage
    from stream_recon.cli.reporting import Reporter, open_input, report_written
    from stream_recon.formats.outputs import open_outputs
    from stream_recon.model.limits import set_limits
    from stream_recon.server.client import Exchange

    set_limits(*limit or ())
    began = time.perf_counter()
    request = pipeline_request(pipeline, options.parse_settings(settings))
    scan, reporter = open_input(source, context.params), Reporter(verbose, output)
    salvage, inputs = Salvage(scan), files_of(source, reference, header_file)
    exchange = Exchange(
        reporter.watching(salvage.scan), request, host, port, pace / 1000, timeout, options.tls_from(context.params)
    )
    with salvage.reporting():
        with open_outputs(output, scan.header.xml, inputs, overwrite, output_format) as outputs:
            reporter.collect(iter(exchange), outputs)
        if outputs.images:
            report_written(outputs, time.perf_counter() - began)
        else:
            # Not a failure: that is how a server answers a noise scan.
            say("warning: the server sent no image, so nothing was written")
