"""Comparing a parameter's automatic value with others."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import stream_recon as sr
from experiments.cases import Case


@dataclass(frozen=True)
class Outcome:
    auto: Any
    auto_error: float
    best: Any
    best_error: float

    @property
    def ratio(self) -> float:
        return self.auto_error / self.best_error


@dataclass(frozen=True)
class Sweep:
    """`setting` takes each of `values`, and its recorded automatic value times each of `factors`.

    The `fixed` settings apply throughout; all others keep their defaults.
    """

    pipeline: str
    setting: str
    values: Sequence[Any] = ()
    factors: Sequence[float] = ()
    fixed: Mapping[str, Any] = field(default_factory=dict)

    def __str__(self) -> str:
        return " ".join([self.pipeline, *map(str, self.fixed.values()), self.setting])

    def run(self, case: Case) -> Outcome:
        image = case.image(self.pipeline, self.fixed)
        auto = image.meta[self.setting]
        values = [*self.values, *(factor * auto for factor in self.factors)]
        errors = [self._error(case, value) for value in values]
        return Outcome(auto, case.score(image.pixels), values[errors.index(min(errors))], min(errors))

    def _error(self, case: Case, value: Any) -> float:
        """A value that is out of bounds, or too large for the reference, cannot be the best."""
        try:
            return case.error(self.pipeline, {**self.fixed, self.setting: value})
        except (sr.StageError, sr.PipelineError):
            return math.inf
