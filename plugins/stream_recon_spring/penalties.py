"""Joint sparsity penalties, as functions of each coefficient's energy summed over the coils.

Both are concave in that energy, so the tangent with their `slope` lies above them: lowering it lowers the penalty.
"""

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from stream_recon import Array


class Penalty(Protocol):
    def value(self, energy: Array) -> float: ...

    def slope(self, energy: Array) -> Array: ...


@dataclass(frozen=True)
class JointL1:
    """`strength` x the l1,2 norm, rounded off within `smoothing` of zero."""

    strength: float
    smoothing: float

    def value(self, energy: Array) -> float:
        return self.strength * float(np.sqrt(energy + self.smoothing**2).sum(dtype=np.float64))

    def slope(self, energy: Array) -> Array:
        return self.strength / 2 / np.sqrt(energy + self.smoothing**2)


@dataclass(frozen=True)
class Cauchy:
    """`strength` x the sum of log(1 + alpha x energy) / log(1 + alpha), which tends to a count as `alpha` grows."""

    strength: float
    alpha: float

    def value(self, energy: Array) -> float:
        return self.strength / math.log1p(self.alpha) * float(np.log1p(self.alpha * energy).sum(dtype=np.float64))

    def slope(self, energy: Array) -> Array:
        return self.strength / math.log1p(self.alpha) / (1 / self.alpha + energy)


def continuation(strength: float, last_alpha: float) -> list[Cauchy]:
    """From alpha = 1 in steps of ten up to `last_alpha`."""
    alphas = [10.0**power for power in range(math.ceil(math.log10(last_alpha)))]
    return [Cauchy(strength, alpha) for alpha in [*alphas, last_alpha]]
