"""Keeping the patient out of a report, which is made to be passed on."""

import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from stream_recon.model.header import ScanHeader

_PRIVATE_FIELDS = re.compile(r"subjectInformation/|studyInformation/|measurementInformation/.*(ID|Date|Time)")
# Shorter values, such as a sex or a weight, tell nobody apart and would match other words and numbers.
_MIN_LENGTH = 4


class Redactor:
    """Messages can quote the header: Siemens' measurement IDs hold the patient's. Folders can be named after one."""

    def __init__(self, header: ScanHeader, files: Iterable[Path]) -> None:
        values = {value for name, value in header.fields.items() if _PRIVATE_FIELDS.match(name)}
        private = sorted((v for v in {*values, header.noise_dependency} if len(v) >= _MIN_LENGTH), key=len)
        self._private = [re.compile(rf"(?<![^\W_]){re.escape(value)}(?![^\W_])") for value in reversed(private)]
        self._files = list(files)

    def text(self, text: str) -> str:
        for file in self._files:
            text = text.replace(str(file), file.name)
        for pattern in self._private:
            text = pattern.sub("[withheld]", text)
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
