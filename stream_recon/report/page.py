"""A comparison as one page that needs no other file."""

import base64
import hashlib
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from importlib.resources import files
from typing import Any

import jinja2

from stream_recon.report import chart
from stream_recon.report.entries import value_text
from stream_recon.report.matching import size_text
from stream_recon.report.pictures import viewer_data
from stream_recon.report.results import Comparison, Result, Trial
from stream_recon.version import __version__

_MAX_CHOICES_SHOWN = 4
# Where a long label may be broken.
_BREAKS = re.compile(r"(?<=[_=/])|(?=\.[A-Za-z])")


@dataclass(frozen=True)
class Column:
    """`better` is the sign of an improvement, or 0 for a figure by which no result is the best."""

    figure: str
    title: str
    style: str
    better: int
    meaning: str

    def text(self, result: Result) -> str:
        value = result.figures.get(self.figure, math.nan)
        return "\N{EN DASH}" if math.isnan(value) else format(value, self.style).replace("inf", "\N{INFINITY}")

    def is_best(self, result: Result, trial: Trial) -> bool:
        rivals = [other for other in trial.results if not math.isnan(other.figures.get(self.figure, math.nan))]
        if not self.better or len(set(map(self.text, rivals))) < 2:
            return False
        return self.text(result) == self.text(max(rivals, key=lambda other: self.better * other.figures[self.figure]))


COLUMNS = (
    Column("nrmse", "NRMSE", ".4f", -1, "Error of the magnitude against the reference, over the object."),
    Column(
        "nrmse_own",
        "Own NRMSE",
        ".4f",
        -1,
        "The same against the pipeline's own image of the full scan. It leaves out what a filter or another coil "
        "combination changes, and so is the error of undersampling alone.",
    ),
    Column("psnr", "PSNR (dB)", ".1f", 1, "Over the whole image, so another noise floor in the background lowers it."),
    Column("ssim", "SSIM", ".3f", 1, "Over the whole image too, averaged over the frames."),
    Column("held_out_error", "Held-out error", ".4f", 0, "How badly acquired data are predicted. Needs no reference."),
    Column("g_mean", "Mean g", ".2f", 0, "Noise amplification over the object. Regularisation can take it below 1."),
    Column("g_95", "g, 95%", ".2f", 0, "Its 95th percentile."),
    Column("gain", "Scale", ".3g", 0, "The least-squares factor by which the images were put on the common window."),
    Column("seconds", "Time (s)", ".2f", -1, "Wall time of one run from memory, without imports or replicas."),
    Column("cpu_seconds", "CPU (s)", ".2f", 0, "Processor time of that run, on all cores."),
)


def _summary(values: Sequence[Any]) -> str:
    """Of a value that each frame has chosen for itself."""
    present = [value for value in values if value is not None]
    if present and all(isinstance(value, float) for value in present):
        return " to ".join(dict.fromkeys(f"{value:.3g}" for value in (min(present), max(present))))
    texts = list(dict.fromkeys(map(value_text, present)))
    return "; ".join(texts[:_MAX_CHOICES_SHOWN] + ["\N{HORIZONTAL ELLIPSIS}"] * (len(texts) > _MAX_CHOICES_SHOWN))


def as_page(comparison: Comparison) -> str:
    folder = files(__package__) / "templates"
    template, style, script = ((folder / f"page.{suffix}").read_text("utf-8") for suffix in ("html", "css", "js"))
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(summary=_summary, pieces=_BREAKS.split, value_text=value_text, size_text=size_text)
    measured = {figure for result in comparison.results for figure in result.figures}
    return environment.from_string(template).render(
        comparison=comparison,
        columns={column.figure: column for column in COLUMNS if column.figure in measured},
        viewer=comparison.base and viewer_data(comparison, comparison.base),
        chart=chart.chart_of(comparison),
        frame=chart,
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        version=__version__,
    )
