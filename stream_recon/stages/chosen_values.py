"""The parameters that a method chose for itself, as values that pin them."""

import json
import shlex
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np
from pydantic import ValidationError

from stream_recon.graph.contracts import Component
from stream_recon.model.messages import Message, Text
from stream_recon.model.records import Counters

_Method = TypeVar("_Method", bound=Component)
_NOTABLE_CHANGE = 0.2


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


def _as_parameters(method: Component, recorded: Mapping[str, Any]) -> dict[str, Any]:
    """Those of the recorded values that are valid for the method's parameters of the same name."""
    valid = {}
    for name in recorded.keys() & type(method).model_fields.keys():
        with suppress(ValidationError):
            valid[name] = getattr(method.model_validate({**dict(method), name: _plain(recorded[name])}), name)
    return valid


def pinned(method: _Method, recorded: Mapping[str, Any]) -> _Method:
    """The method with what it chose as its parameters, so that it need not choose again."""
    values = _as_parameters(method, recorded)
    return method.model_copy(update=values) if values else method


def _written(value: Any) -> str:
    if isinstance(value := _plain(value), float):
        return f"{value:.5g}"
    if isinstance(value, list | tuple):
        return f"[{','.join(map(_written, value))}]"
    return value if isinstance(value, str) else json.dumps(value, default=str)


def _differs(old: Any, new: Any) -> bool:
    if isinstance(old := _plain(old), float) and isinstance(new := _plain(new), float):
        return abs(new - old) > _NOTABLE_CHANGE * max(abs(old), abs(new))
    return _written(old) != _written(new)


class ChoiceLog:
    """Tells what a stage's method recorded: once for each slice, and ever more rarely when a parameter changes."""

    def __init__(self, stage: str, method: Component) -> None:
        self._stage = stage
        self._method = method
        self._calls: Counter[tuple[int, int]] = Counter()
        self._told: dict[tuple[int, int], tuple[int, Mapping[str, Any]]] = {}

    def texts(self, recorded: Mapping[str, Any], counters: Counters) -> list[Message]:
        if not recorded:
            return []
        self._calls[place := counters.place] += 1
        if place in self._told:
            call, old = self._told[place]
            names = recorded.keys() & type(self._method).model_fields.keys()
            if self._calls[place] < 2 * call or not any(_differs(old.get(name), recorded[name]) for name in names):
                return []
        self._told[place] = self._calls[place], recorded
        parameters = _as_parameters(self._method, recorded)
        found = ", ".join(f"{name} {_written(value)}" for name, value in recorded.items() if name not in parameters)
        settings = " ".join(
            f"--set {shlex.quote(f'{self._stage}.{name}={_written(value)}')}"
            for name, value in recorded.items()
            if name in parameters
        )
        parts = [f"{verb} {values}" for verb, values in (("found", found), ("used", settings)) if values]
        return [Text(f"{counters}: {self._method.name} {' and '.join(parts)}", "DEBUG")]
