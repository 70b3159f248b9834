"""The geometry of an ARMA kernel, and the kernel itself."""

import math
from dataclasses import dataclass

import numpy as np

from stream_recon import Array, Calibration, Lattice
from stream_recon.numerics import computed_once
from stream_recon_grappa import GrappaKernel, Stencil

# The sides of a target, along the recursion axis, on which a filter's AR lines lie.
Sides = tuple[int, ...]
Point = tuple[int, int, int]

BELOW: Sides = (-1,)
ABOVE: Sides = (1,)
AROUND: Sides = (-1, 1)


def recursion_axis(lattice: Lattice) -> int:
    """Of (kz, ky): ky, unless only kz is accelerated."""
    return int(lattice.ry > 1)


def points_on(lines: Array, width: int) -> list[Point]:
    """The (kz, ky, kx) offsets of `width` samples on each line, in the order of a kernel's weights."""
    return [(kz, ky, kx - width // 2) for kz, ky in lines.tolist() for kx in range(width)]


@dataclass(frozen=True, eq=False)
class ArmaStencil:
    """A GRAPPA stencil, the MA part, and for each filter `order` lines of `width` samples on each of its sides."""

    lattice: Lattice
    ma: Stencil
    order: int
    width: int
    filters: tuple[Sides, ...]

    def ar_lines(self, target: Array, sides: Sides) -> Array:
        """(n, 2) offsets from the anchor. Lines that the MA part has already are left out."""
        step = np.eye(2, dtype=int)[recursion_axis(self.lattice)]
        lines = ((target + side * lag * step).tolist() for side in sides for lag in range(1, self.order + 1))
        return np.array([line for line in lines if line not in self.ma.sources.tolist()], int).reshape(-1, 2)

    @computed_once
    def _all_ar_lines(self) -> list[Array]:
        return [self.ar_lines(target, sides) for sides in self.filters for target in self.ma.targets]

    @computed_once
    def points(self) -> list[Point]:
        """Every sample that some fit uses, once, beginning with the MA part."""
        ar = points_on(np.concatenate(self._all_ar_lines), self.width)
        return list(dict.fromkeys([*points_on(self.ma.sources, self.ma.width), *ar, *points_on(self.ma.targets, 1)]))

    @property
    def span(self) -> Array:
        """The smallest (kz, ky, kx) block that holds all points."""
        return np.ptp(self.points, axis=0) + 1

    def positions(self, shape: tuple[int, ...]) -> Array:
        """How often the points fit into a (kz, ky, kx) block along each axis."""
        return np.maximum(np.subtract(shape, self.span) + 1, 0)

    def fits(self, shape: tuple[int, ...]) -> int:
        return math.prod(self.positions(shape).tolist())

    def unknowns(self, coils: int) -> int:
        """Of the largest fit."""
        return self.ma.unknowns(coils) + max(map(len, self._all_ar_lines)) * self.width * coils


@dataclass(frozen=True, eq=False)
class Taps:
    """One target's AR part: `lines` are (kz, ky) offsets from it, and `weights` is (kx offset x coil, line x coil)."""

    lines: Array
    weights: Array


@dataclass(frozen=True, eq=False)
class ArmaFilter:
    """The MA part, and the `taps` of each of its targets."""

    ma: GrappaKernel
    taps: tuple[Taps, ...]


@dataclass(frozen=True, eq=False)
class IirKernel(Calibration):
    """One-step kernels have the `filters` BELOW and ABOVE, and two-step kernels AROUND.

    `fir` is the kernel without an AR part, which gives the initial values and replaces a recursion that diverges.
    """

    fir: GrappaKernel
    filters: dict[Sides, ArmaFilter]
    order: int
