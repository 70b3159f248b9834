"""Pooling noise readouts into covariances."""

from collections.abc import Sequence

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.messages import Readouts
from stream_recon.model.noise import NoiseMeasurement
from stream_recon.numerics.linalg import gram


def known_dwell(dwell_us: float) -> float:
    """0 for any value that cannot be a dwell time."""
    return float(dwell_us) if 0 < dwell_us < np.inf else 0.0


class NoisePool:
    """Readouts with different numbers of coils are kept apart: an adjustment scan mixes in the body coil."""

    def __init__(self) -> None:
        self._sums: dict[int, dict[float, Array]] = {}
        self._samples: dict[int, int] = {}

    def __bool__(self) -> bool:
        return bool(self._sums)

    def add(self, readouts: Readouts) -> None:
        coils, length = readouts.data.shape[1:]
        sums = self._sums.setdefault(coils, {})
        # Line by line, so that the rounding does not depend on the batches.
        for header, line in zip(readouts.headers, readouts.data, strict=True):
            dwell = known_dwell(header["sample_time_us"])
            samples = line[:, int(header["discard_pre"]) : max(length - int(header["discard_post"]), 0)]
            sums[dwell] = sums.get(dwell, 0) + gram(samples)
            self._samples[coils] = self._samples.get(coils, 0) + samples.shape[1]

    def measurements(self, coil_names: Sequence[str]) -> list[NoiseMeasurement]:
        """Variance goes with 1 / dwell time, so all lines are brought to the shortest."""
        found = []
        for coils, sums in self._sums.items():
            dwell, samples = min(sums), self._samples[coils]
            total = np.sum([part * (own / dwell if dwell else 1.0) for own, part in sums.items()], axis=0)
            names = tuple(coil_names) if len(set(coil_names)) == len(coil_names) == coils else ()
            found.append(NoiseMeasurement(total / max(samples - 1, 1), dwell, samples, names))
        return found
