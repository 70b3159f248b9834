"""Log lines that name their scan and not its patient."""

import json
import logging
import traceback
import weakref
from datetime import datetime, timezone

from stream_recon.model.header import ScanHeader
from stream_recon.model.privacy import Redactor

logger = logging.getLogger("stream_recon.server")

_redactors: weakref.WeakValueDictionary[int, Redactor] = weakref.WeakValueDictionary()


def withheld(text: str) -> str:
    """Without the private values of any scan that this process is serving."""
    for reference in _redactors.valuerefs():
        if redactor := reference():
            text = redactor.text(text)
    return text


class ScanLog:
    def __init__(self, name: str) -> None:
        self.name = name
        self._redactor: Redactor | None = None

    def learn(self, header: ScanHeader) -> None:
        # Operators type what they like into these.
        typed = [header.fields.get("measurementInformation/protocolName", "")]
        typed += [value for value in header.user_parameters.values() if any(map(str.isalpha, value))]
        self._redactor = Redactor(header, further=typed)
        _redactors[id(self._redactor)] = self._redactor

    def write(self, level: int, text: str, error: BaseException | None = None, **facts: object) -> None:
        """`error` adds its traceback, and `facts` become fields of a JSON line."""
        if logger.isEnabledFor(level):
            if error is not None:
                text = f"{text}\n{''.join(traceback.format_exception(error)).rstrip()}"
            text = self._redactor.text(text) if self._redactor else text
            logger.log(level, "%s: %s", self.name, text, extra={"facts": {"scan": self.name, "message": text, **facts}})


def line_of(record: logging.LogRecord) -> str:
    """Plugins and readers log too, and know nothing of ScanLog."""
    if hasattr(record, "facts"):
        return record.getMessage()
    return withheld(logging.Formatter().format(record))


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        time = datetime.fromtimestamp(record.created, timezone.utc).isoformat(timespec="milliseconds")
        facts = getattr(record, "facts", None) or {"message": line_of(record)}
        return json.dumps({"time": time, "level": record.levelname, **facts}, default=str)
