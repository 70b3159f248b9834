"""What a comparison found."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from stream_recon.model.arrays import Array
from stream_recon.model.records import Counters
from stream_recon.model.sampling import Sampling
from stream_recon.report.running import Stack

FIGURES = ("nrmse", "nrmse_own", "psnr", "ssim", "held_out_error", "g_mean", "g_95", "gain", "seconds", "cpu_seconds")


@dataclass(frozen=True)
class Result:
    """One pipeline on one sampling. If it failed, `error` says why.

    `figures` has those of FIGURES that could be measured. `pixels` and `g_factor` are (frame, z, y, x), on the grid
    of the comparison's `base`; `pixels` have been multiplied by the figure `gain`.
    """

    label: str
    pipeline: str
    description: str
    settings: Mapping[str, Any]
    error: str | None = None
    figures: Mapping[str, float] = field(default_factory=dict)
    chosen: Mapping[str, Sequence[Any]] = field(default_factory=dict)
    warnings: Sequence[str] = ()
    notes: Sequence[str] = ()
    pixels: Array | None = field(default=None, repr=False)
    g_factor: Array | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Trial:
    """All the pipelines on one sampling. `pattern` is what was asked for, or None for a scan taken as it is."""

    name: str
    pattern: Mapping[str, Any] | None
    effective_acceleration: float | None
    samplings: Mapping[Counters, Sampling] = field(repr=False)
    results: Sequence[Result]


@dataclass(frozen=True)
class Comparison:
    """`base` sets the grid and the scale: the reference image if `has_reference`, else the first result's.

    `base_label` names what made it. `cut` says where the input ends, if it ends too soon.
    """

    source: str
    trials: Sequence[Trial]
    base: Stack | None = field(repr=False)
    base_label: str
    has_reference: bool
    replicas: int
    notes: Sequence[str] = ()
    cut: str | None = None

    @property
    def results(self) -> list[Result]:
        return [result for trial in self.trials for result in trial.results]

    @property
    def failures(self) -> list[Result]:
        return [result for result in self.results if result.error is not None]
