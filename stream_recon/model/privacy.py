"""Keeping the patient out of reports and logs, which are made to be passed on."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stream_recon.model.header import ScanHeader

_PRIVATE_FIELDS = re.compile(
    r"subjectInformation/|studyInformation/|measurementInformation/.*(ID|Date|Time|Description)"
)
_PRIVATE_SECTIONS = re.compile(r"<(\w+:)?(subject|study)Information\b.*?(</(\w+:)?\2Information>|$)", re.DOTALL)
_WITHHELD = "[withheld]"
# Shorter values, such as a sex or a weight, tell nobody apart and would match other words and numbers.
_MIN_LENGTH = 4


class Redactor:
    """Messages can quote the header: Siemens' measurement IDs hold the patient's. Folders can be named after one."""

    def __init__(self, header: ScanHeader, files: Iterable[Path] = (), further: Iterable[str] = ()) -> None:
        fields = {name: value for name, value in header.fields.items() if _PRIVATE_FIELDS.match(name)}
        values = {v for v in (*fields.values(), header.noise_dependency, *further) if len(v) >= _MIN_LENGTH}
        for name, value in fields.items():
            if name.endswith("Name"):
                values.update(re.findall(r"[^\W\d_]{2,}", value))
        values.update([repr(value)[1:-1] for value in values])
        self._private = sorted(values, key=len, reverse=True)
        self._files = list(files)

    def text(self, text: str) -> str:
        for file in self._files:
            text = text.replace(str(file), file.name)
        text = _PRIVATE_SECTIONS.sub(_WITHHELD, text)
        for value in self._private:
            # Most values never occur, and compiling a pattern for each would delay the scan.
            if value.lower() in text.lower():
                text = re.sub(rf"(?i)(?<![^\W_]){re.escape(value)}(?![^\W_])", _WITHHELD, text)
        return text

    def texts(self, texts: Iterable[str]) -> list[str]:
        return list(dict.fromkeys(map(self.text, texts)))

    def value(self, value: Any) -> Any:
        """As plain numbers, texts, lists and dictionaries."""
        if isinstance(value, np.ndarray | np.generic):
            value = value.tolist()
        if isinstance(value, Mapping):
            return {str(key): self.value(item) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return list(map(self.value, value))
        return value if value is None or isinstance(value, int | float) else self.text(str(value))
