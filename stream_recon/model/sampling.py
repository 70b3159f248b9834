"""Which phase-encode lines of a frame were acquired. Pairs are (kz, ky)."""

from dataclasses import dataclass
from typing import Literal

from stream_recon.model.arrays import Array

SamplingKind = Literal["full", "uniform", "irregular"]


@dataclass(frozen=True)
class Lattice:
    """Every `ry`-th line of every `rz`-th partition; each acquired partition moves `shift` lines on (CAIPI)."""

    ry: int = 1
    rz: int = 1
    shift: int = 0

    @property
    def acceleration(self) -> int:
        return self.ry * self.rz

    def coset(self, kz: Array, ky: Array) -> Array:
        """Which of the `acceleration` shifted copies of the lattice each line lies on."""
        return (kz % self.rz) * self.ry + (ky - self.shift * (kz // self.rz)) % self.ry

    def __str__(self) -> str:
        if self.rz == 1 and not self.shift:
            return f"R = {self.ry}"
        return f"R = {self.ry} x {self.rz}" + (f" with CAIPI shift {self.shift}" if self.shift else "")


@dataclass(frozen=True, eq=False)
class Sampling:
    """`mask` holds the acquired lines, and `region` those that an unaliased image needs.

    Partial Fourier bands and elliptical corners lie outside `region` and stay zero, as do the kx outside `readout`.
    `lattice` is None for an irregular pattern; otherwise its copy number `coset` was acquired.
    """

    mask: Array
    region: Array
    readout: slice
    lattice: Lattice | None
    coset: int = 0

    @property
    def missing(self) -> Array:
        return self.region & ~self.mask

    @property
    def kind(self) -> SamplingKind:
        if self.lattice is None:
            return "irregular"
        return "full" if self.lattice.acceleration == 1 else "uniform"

    def __str__(self) -> str:
        if self.kind == "full":
            return "fully sampled"
        lines = f"{self.mask.sum()} of {self.region.sum()} lines"
        return f"undersampled at {self.lattice} ({lines})" if self.lattice else f"irregularly undersampled ({lines})"
