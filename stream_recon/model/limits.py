"""How much an input may ask for. Each default is well above what a real scan needs.

Changed limits are kept in the environment, so they hold for the whole process and for those that it starts.
"""

import functools
import os
import re
from collections.abc import Iterable
from dataclasses import dataclass, fields

from stream_recon.model.errors import PipelineError, StreamReconError

VARIABLE = "STREAM_RECON_LIMITS"
_UNITS = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9, "kib": 1 << 10, "mib": 1 << 20, "gib": 1 << 30}
_AMOUNT = re.compile(r"([0-9]{1,15}) ?([kmg]ib|[kmg]?)b?", re.IGNORECASE)
_LARGEST_AMOUNT = 1 << 60


@dataclass(frozen=True)
class Limits:
    """docs/limits.md says what each one counts."""

    message_bytes: int = 16 << 30
    message_items: int = 1 << 22
    readout_bytes: int = 256 << 20
    compressed_bytes: int = 16 << 20
    header_bytes: int = 16 << 20
    text_bytes: int = 16 << 20
    query_bytes: int = 4 << 10
    queries: int = 10_000
    pipeline_bytes: int = 1 << 20
    pipeline_values: int = 20_000
    stages: int = 200
    nesting: int = 64
    xml_elements: int = 100_000
    encodings: int = 64
    coils: int = 1024
    matrix_size: int = 32_768
    kspace_lines: int = 1 << 22


def parse_limits(settings: Iterable[str]) -> Limits:
    """The defaults, changed by each `NAME=VALUE` in turn. A value is a whole number, like 2048, 50k or 64MiB."""
    names = [field.name for field in fields(Limits)]
    values = {}
    for setting in settings:
        name, _, text = (part.strip() for part in setting.partition("="))
        if (name := name.lower().replace("-", "_")) not in names:
            raise PipelineError(f"limit {setting!r}: write it as NAME=VALUE, with one of the names {', '.join(names)}")
        match = _AMOUNT.fullmatch(text)
        values[name] = int(match[1]) * _UNITS.get(match[2].lower(), 0) if match else 0
        if not 0 < values[name] <= _LARGEST_AMOUNT:
            raise PipelineError(f"limit {setting!r}: the value must be a whole number above 0, like 2048 or 64MiB")
    return Limits(**values)


def current_limits() -> Limits:
    return _listed_limits(os.environ.get(VARIABLE, ""))


def set_limits(*settings: str) -> None:
    """Change limits, each given as `NAME=VALUE`, for this process and those that it starts from now on."""
    parse_limits(settings)
    os.environ[VARIABLE] = ",".join(filter(None, [os.environ.get(VARIABLE), *settings]))
    current_limits()


def require_within(name: str, amount: int, what: str, error: type[StreamReconError]) -> None:
    """`what` says what was found, with {} for the amount if it is known in full."""
    if amount > (limit := getattr(current_limits(), name)):
        found = what.replace("{}", str(amount))
        raise error(f"{found}, more than the limit {name}={limit}; --limit {name}=VALUE raises it")


def require_expansion(place: str, values: int, characters: int) -> None:
    """References and aliases let a few lines stand for billions of values."""
    require_within("pipeline_values", values, f"{place}: the pipeline expands to too many values", PipelineError)
    require_within("pipeline_bytes", characters, f"{place}: the pipeline expands to too much text", PipelineError)


@functools.lru_cache(1)
def _listed_limits(listed: str) -> Limits:
    try:
        return parse_limits(filter(str.strip, listed.split(",")))
    except PipelineError as error:
        raise PipelineError(f"${VARIABLE}: {error}") from error
