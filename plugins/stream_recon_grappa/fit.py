"""The least-squares problem that a GRAPPA kernel solves on the reference."""

import functools
import math

import numpy as np

from stream_recon import Array, Reference
from stream_recon.numerics import gram, map_blocks
from stream_recon_grappa.kernel import Stencil, anchor_blocks

# Keeps empty stretches of a noise-free reference from taking all the weight.
_ENERGY_FLOOR = 1e-6


def fit_positions(stencil: Stencil, shape: tuple[int, ...]) -> tuple[int, ...]:
    """How often the stencil fits into a (kz, ky, kx) block along each axis."""
    return tuple(max(size - span + 1, 0) for size, span in zip(shape, stencil.span, strict=True))


class Fit:
    """Find W with `sources @ W` close to `targets`, with a row for each position of the stencil in the reference.

    Each row is weighted by its sources' energy to the power -`balance`. At 0 the few brightest samples at the centre
    of k-space decide the kernel, which then amplifies noise in the dim periphery, where it is mostly used.

    `gram` (sources^H sources) and `cross` (sources^H targets) are summed block by block, so a calibrator that uses
    only them never holds the full matrices. They are double precision: squaring would cost half of single's digits.
    """

    def __init__(self, reference: Reference, stencil: Stencil, balance: float = 0.0) -> None:
        self.reference = reference
        self.stencil = stencil
        self.balance = balance
        positions = fit_positions(stencil, reference.data.shape[1:])
        self.count = math.prod(positions)
        self.unknowns = stencil.unknowns(len(reference.data))
        self._anchors = np.argwhere(np.ones(positions[:2], bool)) - stencil.bounds[0]
        self._columns = slice(stencil.width // 2, stencil.width // 2 + positions[2])

    @functools.cached_property
    def _relative_energy(self) -> Array:
        energy = np.square(np.abs(self.reference.data), dtype=np.float64).sum(axis=0, keepdims=True)
        return energy / energy.mean()

    def _equations(self, anchors: Array) -> Array:
        """Sources above targets, a column for each position."""
        stencils = self.stencil, Stencil(self.stencil.targets, self.stencil.targets, width=1)
        equations = np.concatenate([each.gather(self.reference.data, anchors, self._columns) for each in stencils])
        if self.balance:
            energy = self.stencil.gather(self._relative_energy, anchors, self._columns).mean(axis=0)
            equations *= (np.maximum(energy, _ENERGY_FLOOR) ** (-self.balance / 2)).astype(np.float32)
        return equations

    @functools.cached_property
    def _all_equations(self) -> Array:
        return self._equations(self._anchors)

    @property
    def sources(self) -> Array:
        """(count, unknowns)"""
        return self._all_equations[: self.unknowns].T

    @property
    def targets(self) -> Array:
        """(count, target x coil)"""
        return self._all_equations[self.unknowns :].T

    @functools.cached_property
    def _moments(self) -> Array:
        parts = map_blocks(lambda anchors: gram(self._equations(anchors)), anchor_blocks(self._anchors, self._columns))
        return functools.reduce(np.add, parts).conj()

    @property
    def gram(self) -> Array:
        return self._moments[: self.unknowns, : self.unknowns]

    @property
    def cross(self) -> Array:
        return self._moments[: self.unknowns, self.unknowns :]

    @functools.cached_property
    def spectrum(self) -> tuple[Array, Array]:
        """The eigenvalues of `gram`, rising, which are the squared singular values of `sources`, and its vectors."""
        values, vectors = np.linalg.eigh(self.gram)
        return np.maximum(values, 0), vectors

    def filtered_solution(self, gains: Array) -> Array:
        """W with `gains` in place of the reciprocal eigenvalues, which is how every linear regulariser acts."""
        vectors = self.spectrum[1]
        return (vectors * gains) @ (vectors.conj().T @ self.cross)

    @property
    def condition(self) -> float:
        """Of `sources`."""
        values = self.spectrum[0]
        return math.sqrt(values[-1] / values[0]) if values[0] > 0 and self.count >= self.unknowns else math.inf

    def residual(self, weights: Array) -> float:
        """|sources @ weights - targets| / |targets|"""
        total = self._moments.diagonal()[self.unknowns :].real.sum()
        explained = np.vdot(weights, 2 * self.cross - self.gram @ weights).real
        return math.sqrt(max(1 - explained / total, 0)) if total else 0.0
