"""A server's log, as text or as JSON."""

import json
import logging
from datetime import datetime, timezone

from stream_recon.cli.console import printable
from stream_recon.server.logs import facts_of


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        facts = facts_of(record)
        message = ": ".join(facts[key] for key in ("scan", "message") if key in facts).replace("\n", " ")
        # Indented, so that nothing that a client sent can pass for a line of its own.
        trace = "".join(f"\n    {line}" for line in facts.get("traceback", "").splitlines())
        return printable(f"{self.formatTime(record)} {record.levelname:<7} {message}{trace}")


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, timezone.utc).isoformat(timespec="milliseconds")
        return json.dumps({"time": time, "level": record.levelname, **facts_of(record)}, default=str)


def start_logging(verbose: bool, as_json: bool) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if as_json else _Text())
    # At the root, so that what plugins and Python gadgets log or warn of is kept clear of the patient too.
    logging.root.handlers = [handler]
    logging.captureWarnings(True)
    logger = logging.getLogger("stream_recon")
    logger.handlers = []
    logger.setLevel(logging.DEBUG if verbose else logging.INFO)
