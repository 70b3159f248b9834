"""stream-recon health"""

from typing import Annotated

import typer

from stream_recon.cli import options
from stream_recon.server import defaults


def health(
    context: typer.Context,
    host: options.Host = defaults.HOST,
    port: options.Port = defaults.PORT,
    timeout: Annotated[float, typer.Option(min=0.1, max=1e6, help="How many seconds an answer may take.")] = 5,
    tls: options.UseTls = False,
    tls_ca: options.TlsAuthority = None,
    tls_cert: options.TlsCertificate = None,
    tls_key: options.TlsKey = None,
) -> None:
    """Exit with 0 if a server would take a scan now, and otherwise with 1 and the cause."""
    from stream_recon.server.client import check_health

    check_health(host, port, options.tls_from(context.params), timeout)
    print("ok")
