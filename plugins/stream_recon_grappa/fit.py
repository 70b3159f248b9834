"""The least-squares problem that a GRAPPA kernel solves on the reference."""

import functools
import math

import numpy as np

from stream_recon import Array, Reference
from stream_recon.numerics import gram_of_blocks
from stream_recon_grappa.kernel import Stencil, anchor_blocks

# Keeps empty stretches of a noise-free reference from taking all the weight.
_ENERGY_FLOOR = 1e-6
_SINGLE_PRECISION_RANGE = 1e-5
_GRAM_BLOCK_COLUMNS = 2048


def fit_positions(stencil: Stencil, shape: tuple[int, ...]) -> tuple[int, ...]:
    """How often the stencil fits into a (kz, ky, kx) block along each axis."""
    return tuple(max(size - span + 1, 0) for size, span in zip(shape, stencil.span, strict=True))


class Fit:
    """Find W with `sources @ W` close to `targets`, with a row for each position of the stencil in the reference.

    Each row is weighted by its sources' energy to the power -`balance`. At 0 the few brightest samples at the centre
    of k-space decide the kernel, which then amplifies noise in the dim periphery, where it is mostly used.

    `gram` (sources^H sources) and `cross` (sources^H targets) are summed block by block, so a calibrator that uses
    only them never holds the full matrices. All four are for the reference scaled to a mean sample energy of 1.
    With `max_count`, only about so many positions are used, spread over the reference. With `cap`, rows keep equal
    weights up to that share of the peak energy on the reference's outermost lines, and only brighter ones are weighted.
    """

    def __init__(
        self,
        reference: Reference,
        stencil: Stencil,
        balance: float = 0.0,
        max_count: int | None = None,
        cap: float = 0.0,
    ) -> None:
        self.reference = reference
        self.stencil = stencil
        self.balance = balance
        positions = fit_positions(stencil, reference.data.shape[1:])
        self.unknowns = stencil.unknowns(len(reference.data))
        self._anchors = np.argwhere(np.ones(positions[:2], bool)) - stencil.bounds[0]
        if max_count and math.prod(positions) > max_count:
            kept = np.linspace(0, len(self._anchors) - 1, -(-max_count // positions[2]))
            self._anchors = self._anchors[kept.astype(int)]
        self.count = len(self._anchors) * positions[2]
        self._columns = slice(stencil.width // 2, stencil.width // 2 + positions[2])
        energy = np.square(np.abs(reference.data), dtype=np.float64).mean(axis=0, keepdims=True)
        self.scale = float(1 / np.sqrt(energy.mean()))
        self._relative_energy = energy * self.scale**2
        self._floor = _ENERGY_FLOOR
        if cap:
            edges = self._relative_energy[:, :, [0, -1]].mean(axis=(0, 1, 2))
            self._floor = max(cap * np.convolve(edges, np.ones(stencil.width)).max() / stencil.width, _ENERGY_FLOOR)

    def _equations(self, anchors: Array) -> Array:
        """Sources above targets, a column for each position."""
        stencils = self.stencil, Stencil(self.stencil.targets, self.stencil.targets, width=1)
        equations = np.concatenate([each.gather(self.reference.data, anchors, self._columns) for each in stencils])
        energy = self.stencil.gather(self._relative_energy, anchors, self._columns).mean(axis=0)
        equations *= (self.scale * np.maximum(energy, self._floor) ** (-self.balance / 2)).astype(np.float32)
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
    def _analysis(self) -> tuple[Array, Array]:
        """Single precision is twice as fast, and enough unless its rounding reaches the smallest eigenvalue."""
        for precision in (np.float32, np.float64):
            blocks = anchor_blocks(self._anchors, self._columns, _GRAM_BLOCK_COLUMNS)
            moments = gram_of_blocks(self._equations, blocks, precision).conj()
            values = np.linalg.eigvalsh(moments[: self.unknowns, : self.unknowns])
            if values[0] > _SINGLE_PRECISION_RANGE * values[-1]:
                break
        return moments, np.maximum(values, 0)

    @property
    def _moments(self) -> Array:
        return self._analysis[0]

    @property
    def gram(self) -> Array:
        return self._moments[: self.unknowns, : self.unknowns]

    @property
    def cross(self) -> Array:
        return self._moments[: self.unknowns, self.unknowns :]

    @property
    def eigenvalues(self) -> Array:
        """Of `gram`, rising: the squared singular values of `sources`."""
        return self._analysis[1]

    @functools.cached_property
    def noise_floor(self) -> float:
        """Coil data are redundant, so the lowest eigenvalues hold noise alone. May be set, if better known."""
        return float(np.quantile(self.eigenvalues[-min(self.count, self.unknowns) :], 0.1))

    @property
    def condition(self) -> float:
        """Of `sources`."""
        values = self.eigenvalues
        return math.sqrt(values[-1] / values[0]) if values[0] > 0 and self.count >= self.unknowns else math.inf

    @property
    def target_energy(self) -> float:
        """|targets|^2"""
        return float(self._moments.diagonal()[self.unknowns :].real.sum())

    def residual(self, weights: Array) -> float:
        """|sources @ weights - targets| / |targets|"""
        total = self.target_energy
        explained = np.vdot(weights, 2 * self.cross - self.gram @ weights).real
        return math.sqrt(max(1 - explained / total, 0)) if total else 0.0
