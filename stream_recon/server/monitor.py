"""Prometheus metrics and a health check, over HTTP."""

import socket
import socketserver
import threading
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from typing import Any

from stream_recon.model.errors import ProtocolError, StreamReconError
from stream_recon.server import defaults
from stream_recon.server.access import Access

try:
    import prometheus_client as prometheus
except ImportError as error:
    raise StreamReconError('metrics need an extra: pip install "stream-recon[metrics]"') from error

_SCAN_SECONDS = (0.1, 0.3, 1, 3, 10, 30, 100, 300, 1000, 3000)
_OUTCOMES = ("done", "fallback", "failed", "crashed", "stalled", "cancelled")


class Monitor:
    """Counts a server's scans. As a context manager it answers /metrics and /health to the peers of `access`."""

    def __init__(self, host: str = defaults.HOST, port: int = 0, access: Access | None = None) -> None:
        self.access = access or Access()
        self.access.check_listening(host)
        self._address = (host, port)
        self.state = "starting"
        self.registry = prometheus.CollectorRegistry()
        prometheus.ProcessCollector(registry=self.registry)
        common: dict[str, Any] = {"namespace": "stream_recon", "registry": self.registry}
        self._running = prometheus.Gauge("scans_running", "Connections being served.", **common)
        self._scans = prometheus.Counter("scans", "Scans that have ended.", ["outcome"], **common)
        self._refused = prometheus.Counter("refused", "Connections turned away.", ["reason"], **common)
        self._images = prometheus.Counter("images", "Images sent.", **common)
        self._bytes = prometheus.Counter("received_bytes", "Bytes of scans received.", **common)
        self._unrecorded = prometheus.Counter("recordings_failed", "Recordings that stopped early.", **common)
        self._seconds = prometheus.Histogram("scan_seconds", "Length of scans.", buckets=_SCAN_SECONDS, **common)
        # An alert on an increase misses the first one unless the series starts at zero.
        for outcome in _OUTCOMES:
            self._scans.labels(outcome)
        for reason in ("access", "connections"):
            self._refused.labels(reason)

    @property
    def port(self) -> int:
        return int(self._endpoint.server_address[1])

    def __enter__(self) -> "Monitor":
        try:
            self._endpoint = _Endpoint(*self._address, self)
        except (OSError, OverflowError, UnicodeError) as error:
            raise ProtocolError("cannot serve metrics on {}:{}: {}".format(*self._address, error)) from error
        threading.Thread(target=self._endpoint.serve_forever, args=(0.1,), name="metrics", daemon=True).start()
        return self

    def __exit__(self, *exception: object) -> None:
        self._endpoint.shutdown()
        self._endpoint.server_close()

    def listening(self) -> None:
        self.state = "ok"

    def draining(self) -> None:
        self.state = "draining"

    def refused(self, reason: str) -> None:
        self._refused.labels(reason).inc()

    def scan_started(self) -> None:
        self._running.inc()

    def scan_ended(
        self, outcome: str, seconds: float, images: int = 0, bytes_received: int = 0, recording_failed: bool = False
    ) -> None:
        """The outcome 'empty' is a connection that brought no scan."""
        if outcome != "empty":
            self._scans.labels(outcome).inc()
            self._seconds.observe(seconds)
            self._images.inc(images)
            self._bytes.inc(bytes_received)
            self._unrecorded.inc(recording_failed)
        self._running.dec()


class _Endpoint(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True

    def __init__(self, host: str, port: int, monitor: Monitor) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        self.monitor = monitor
        super().__init__((host, port), _Page)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        return self.monitor.access.allows(client_address[0])

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A scraper that hangs up is not worth a traceback."""


class _Page(BaseHTTPRequestHandler):
    server: _Endpoint
    timeout = 10

    def do_GET(self) -> None:
        monitor, path = self.server.monitor, self.path.partition("?")[0]
        status, kind, body = HTTPStatus.NOT_FOUND, "text/plain", b"there are /metrics and /health\n"
        if path == "/metrics":
            status, kind, body = (
                HTTPStatus.OK,
                "text/plain; version=0.0.4",
                prometheus.generate_latest(monitor.registry),
            )
        elif path == "/health":
            status = HTTPStatus.OK if monitor.state == "ok" else HTTPStatus.SERVICE_UNAVAILABLE
            body = f"{monitor.state}\n".encode()
        self.send_response(status)
        self.send_header("Content-Type", f"{kind}; charset=utf-8")
        self.send_header("Content-Length", str(len(body)))
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, format: str, *args: Any) -> None:
        """Scrapes would drown the scans."""
