"""The table of a comparison, as JSON and as CSV."""

import csv
import io
import json
import math
from typing import Any

from stream_recon.report.results import FIGURES, Comparison, Result, Trial
from stream_recon.version import __version__

FORMAT = "stream-recon comparison"
FORMAT_VERSION = 1
_FORMULA_STARTS = ("=", "+", "-", "@")


def _row(trial: Trial, result: Result) -> dict[str, Any]:
    return {
        "label": result.label,
        "pipeline": result.pipeline,
        "sampling": trial.name,
        "status": "ok" if result.error is None else "failed",
        "effective_acceleration": trial.effective_acceleration,
        **{name: result.figures.get(name) for name in FIGURES},
        "error": result.error,
        "warnings": list(result.warnings),
        "notes": list(result.notes),
        "settings": dict(result.settings),
        "chosen": dict(result.chosen),
        "pattern": trial.pattern and dict(trial.pattern),
    }


def _rows(comparison: Comparison) -> list[dict[str, Any]]:
    return [_row(trial, result) for trial in comparison.trials for result in trial.results]


def _finite(value: Any) -> Any:
    """JSON has no infinity and no NaN."""
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list):
        return list(map(_finite, value))
    return None if isinstance(value, float) and not math.isfinite(value) else value


def as_json(comparison: Comparison) -> str:
    document = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "stream_recon": __version__,
        "source": comparison.source,
        "reference": comparison.base_label if comparison.has_reference else None,
        "frames": list(map(str, comparison.base.frames)) if comparison.base else [],
        "replicas": comparison.replicas,
        "notes": list(comparison.notes),
        "truncated": comparison.cut,
        "rows": _rows(comparison),
    }
    return json.dumps(_finite(document), indent=1, allow_nan=False, ensure_ascii=False) + "\n"


def _cell(value: Any) -> Any:
    if isinstance(value, dict | list):
        return json.dumps(_finite(value), ensure_ascii=False)
    if not isinstance(value, str):
        return value
    text = value.replace("\0", "?")
    # A spreadsheet would run it.
    return f"'{text}" if text[:1].isspace() or text.startswith(_FORMULA_STARTS) else text


def as_csv(comparison: Comparison) -> str:
    rows = [{**row, "format_version": FORMAT_VERSION} for row in _rows(comparison)]
    text = io.StringIO()
    writer = csv.DictWriter(text, list(rows[0]), quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows({name: _cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()
