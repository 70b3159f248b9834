"""Log lines that name their scan and not its patient."""

import logging
import os
import traceback
import weakref
from typing import Any

from stream_recon.model.header import ScanHeader
from stream_recon.model.privacy import Redactor

logger = logging.getLogger("stream_recon.server")

_SERVER_PROCESS = os.getpid()
# The scans of this process whose headers are known.
_scans: "weakref.WeakValueDictionary[int, ScanLog]" = weakref.WeakValueDictionary()


class ScanLog:
    def __init__(self, name: str) -> None:
        self.name = name
        self._redactor = Redactor(ScanHeader(()))

    def learn(self, header: ScanHeader) -> None:
        # Operators type what they like into these.
        typed = [header.fields.get("measurementInformation/protocolName", "")]
        typed += [value for value in header.user_parameters.values() if any(map(str.isalpha, value))]
        self._redactor = Redactor(header, further=typed)
        _scans[id(self)] = self

    def withheld(self, texts: dict[str, str]) -> dict[str, str]:
        return {key: self._redactor.text(text) for key, text in texts.items()}

    def write(self, level: int, text: str, error: BaseException | None = None, **facts: object) -> None:
        """`error` adds its traceback, and `facts` become fields of a JSON line."""
        if not logger.isEnabledFor(level):
            return
        texts = {"message": text}
        if error is not None:
            texts["traceback"] = "".join(traceback.format_exception(error)).rstrip()
        texts = self.withheld(texts)
        facts = {"scan": self.name, **texts, **facts}
        logger.log(level, "%s: %s", self.name, "\n".join(texts.values()), extra={"scan_facts": facts})


def facts_of(record: logging.LogRecord) -> dict[str, Any]:
    """Plugins, readers and libraries log too, and know nothing of ScanLog."""
    if facts := getattr(record, "scan_facts", None):
        return facts
    texts = {"message": record.getMessage()}
    if record.exc_info:
        texts["traceback"] = logging.Formatter().formatException(record.exc_info)
    for reference in _scans.valuerefs():
        if scan := reference():
            texts = scan.withheld(texts)
            if os.getpid() != _SERVER_PROCESS:  # A forked process has one scan.
                texts = {"scan": scan.name, **texts}
    return texts
