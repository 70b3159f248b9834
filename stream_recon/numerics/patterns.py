"""Undersampling patterns over (kz, ky)."""

from typing import Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, model_validator

from stream_recon.model.arrays import Array, Shape
from stream_recon.model.errors import DataError
from stream_recon.model.sampling import Lattice
from stream_recon.numerics.reference import central_box


class Pattern(BaseModel):
    """A choice of lines. Outside the reference, a random pattern has as many as the uniform one of its acceleration."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)

    pattern: Literal["uniform", "random", "variable-density", "poisson"] = Field(
        "uniform", description="A lattice, or lines drawn evenly, denser towards the centre, or as Poisson discs."
    )
    acceleration: int = Field(1, ge=1, le=16, description="Acquire every n-th line.")
    acceleration_z: int = Field(1, ge=1, le=16, description="Acquire every n-th partition.")
    caipi_shift: int = Field(0, ge=0, description="Lines by which each acquired partition is shifted.")
    offset: int = Field(0, ge=0, description="Lines by which the lattice misses the centre of k-space.")
    reference_lines: int = Field(24, ge=0, description="Size of the ACS along each phase-encode axis.")
    draws: int = Field(8, ge=1, le=1000, description="A random pattern is the most incoherent of so many draws.")
    density_power: float = Field(2.0, ge=0, le=16, description="Variable density falls as (1 - radius) to this power.")
    seed: int = Field(0, ge=0, description="Of everything random.")

    @model_validator(mode="after")
    def _shift_fits_lattice(self) -> "Pattern":
        if self.caipi_shift >= self.acceleration:
            raise ValueError("caipi_shift must be less than acceleration")
        return self

    @property
    def lattice(self) -> Lattice:
        return Lattice(self.acceleration, self.acceleration_z, self.caipi_shift)

    def mask(self, shape: Shape) -> Array:
        """The acquired lines of a (kz, ky) grid, the reference included."""
        reference = self.reference_mask(shape)
        return reference | self.imaging_mask(shape, avoid=reference)

    def reference_mask(self, shape: Shape) -> Array:
        mask = np.zeros(shape, bool)
        mask[central_box(shape, self.reference_lines)] = True
        return mask

    def imaging_mask(self, shape: Shape, turn: int = 0, avoid: Array | None = None) -> Array:
        """Without the reference. Each `turn` shifts a lattice, or draws anew; random lines are not spent on `avoid`."""
        if self.acceleration_z > shape[0] or self.acceleration > shape[1]:
            raise DataError(f"{shape[1]} lines in {shape[0]} partitions cannot be sampled at {self.lattice}")
        kz, ky = np.indices(shape)
        cosets = self.lattice.coset(kz - shape[0] // 2, ky - shape[1] // 2 - self.offset)
        on_lattice = cosets == turn % self.lattice.acceleration
        free = np.ones(shape, bool) if avoid is None else ~avoid
        count = int((on_lattice & free).sum())
        if self.pattern == "uniform" or count in (0, free.sum()):
            return on_lattice
        rng = np.random.default_rng([self.seed, turn])
        density = free * (_falling_density(shape, self.density_power) if self.pattern == "variable-density" else 1.0)
        draw = _poisson_disc if self.pattern == "poisson" else _weighted_draw
        candidates = [draw(density / density.sum(), count, rng) for _ in range(self.draws)]
        return min(candidates, key=lambda mask: _peak_side_lobe(mask, np.minimum(count * density / density.sum(), 1)))


def _peak_side_lobe(mask: Array, probability: Array) -> float:
    """The strongest ghost of a point, relative to the point: what the draw adds to the blur of its density."""
    return float(np.abs(np.fft.fft2(mask - probability)).max() / mask.sum())


def _falling_density(shape: Shape, power: float) -> Array:
    axes = np.meshgrid(*((np.arange(size) - size // 2) / (size // 2 + 1) for size in shape), indexing="ij")
    radius = np.hypot(*axes) / np.sqrt(sum(size > 1 for size in shape))
    return (1 - radius) ** power


def _weighted_draw(density: Array, count: int, rng: np.random.Generator) -> Array:
    mask = np.zeros(density.shape, bool)
    mask.flat[rng.choice(density.size, count, replace=False, p=density.ravel())] = True
    return mask


def _poisson_disc(density: Array, count: int, rng: np.random.Generator) -> Array:
    """Dart throwing, with discs that shrink whenever no room is left, until there are `count` lines."""
    mask = np.zeros(density.shape, bool)
    order = rng.permutation(np.argwhere(density))
    spacing = (len(order) / count) ** (1 / max(mask.squeeze().ndim, 1))
    reach = int(np.ceil(spacing))
    distances = np.hypot(*np.mgrid[-reach : reach + 1, -reach : reach + 1])
    for radius in np.unique(distances[(distances > 0) & (distances <= max(0.85 * spacing, 1))])[::-1]:
        disc = distances < radius
        blocked = np.zeros(np.add(mask.shape, 2 * reach), bool)
        taken = np.argwhere(mask).tolist()
        for number, (kz, ky) in enumerate(taken + order.tolist()):
            if number < len(taken) or (count and not blocked[kz + reach, ky + reach]):
                count -= not mask[kz, ky]
                mask[kz, ky] = True
                blocked[kz : kz + len(disc), ky : ky + len(disc)] |= disc
    return mask
