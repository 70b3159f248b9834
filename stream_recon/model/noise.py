"""Noise measured in one scan, for use in it or in later ones."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.header import ScanHeader


@dataclass(frozen=True, eq=False)
class NoiseMeasurement:
    """E[n n^H] over coils, of `samples` samples at `dwell_us` (0: unknown). `coil_names` is empty if unknown."""

    covariance: Array
    dwell_us: float
    samples: int
    coil_names: tuple[str, ...] = ()

    def for_coils(self, count: int, names: Sequence[str]) -> "NoiseMeasurement | None":
        """In the order of those coils; None unless it covers them all. Without names, the order must be trusted."""
        if not self.coil_names or len(set(names)) != count:
            return self if len(self.covariance) == count else None
        if not set(names) <= set(self.coil_names):
            return None
        order = [self.coil_names.index(name) for name in names]
        return replace(self, covariance=self.covariance[np.ix_(order, order)], coil_names=tuple(names))


class NoiseLibrary(Protocol):
    """Where a run finds the noise of earlier scans and leaves its own. A scan has a measurement for each coil count."""

    def find(self, measurement_id: str) -> Sequence[NoiseMeasurement]: ...

    def for_scan(self, header: ScanHeader) -> Sequence[NoiseMeasurement]: ...

    def keep(self, measurement_id: str, measurements: Sequence[NoiseMeasurement]) -> None: ...
