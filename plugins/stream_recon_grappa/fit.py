"""The least-squares problem that a GRAPPA kernel solves on the reference."""

import math

import numpy as np

from stream_recon import Array, Reference
from stream_recon.numerics import computed_once
from stream_recon_grappa.kernel import Stencil, outermost
from stream_recon_grappa.moments import Moments, weighted_moments
from stream_recon_grappa.risk import Risk
from stream_recon_grappa.spectrum import ROUNDING, Spectrum

_CAP, _CAP_ACROSS_WIDE_GAPS = 0.2, 0.02
_WIDE_GAP = 4
# Keeps empty stretches of a noise-free reference from taking all the weight.
_ENERGY_FLOOR = 1e-6
_SINGLE_PRECISION_RANGE = 1e-5


def fit_positions(stencil: Stencil, shape: tuple[int, ...]) -> tuple[int, ...]:
    """How often the stencil fits into a (kz, ky, kx) block along each axis."""
    return tuple(max(size - span + 1, 0) for size, span in zip(shape, stencil.span, strict=True))


def automatic_cap(stencil: Stencil) -> float:
    """The kernel never meets anything brighter than the lines next to an embedded reference.

    Weighting much dimmer fits too would teach it to shrink those lines, which leaves ghosts when the reference is
    small. Across wide gaps its misfit follows the signal rather than the noise, and then the dim fits tell as much.
    """
    return _CAP_ACROSS_WIDE_GAPS if stencil.targets.max(initial=0) >= _WIDE_GAP else _CAP


def edge_peak(energy: Array, width: int) -> float:
    """The most that `width` samples hold, on average, on the outermost lines of a reference's (kz, ky, kx) `energy`."""
    edges = energy[outermost(np.argwhere(np.ones(energy.shape[:2], bool))).reshape(energy.shape[:2])].mean(axis=0)
    return float(np.convolve(edges, np.ones(width)).max() / width)


class Fit:
    """Find W with `sources @ W` close to `targets`, with a row for each position of the stencil in the reference.

    Each row is weighted by its sources' energy to the power -`balance`. At 0 the few brightest samples at the centre
    of k-space decide the kernel, which then amplifies noise in the dim periphery, where it is mostly used.

    `gram` (sources^H sources) and `cross` (sources^H targets) are summed block by block, so a calibrator that uses
    only them never holds the full matrices. All four are for the reference scaled to a mean sample energy of 1.
    With `max_count`, only about so many positions are used, spread over the reference. With `cap`, rows keep equal
    weights up to that share of the peak energy on the reference's outermost lines, and only brighter ones are weighted.
    `local` marks one of the many fits of an irregular pattern, whose `noise_floor` is set for where it will be used.
    """

    local = False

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
            self._floor = max(cap * edge_peak(self._relative_energy[0], stencil.width), _ENERGY_FLOOR)

    @computed_once
    def _weights(self) -> Array:
        """Of each equation's squared misfit: (anchor, kx)."""
        energy = self.stencil.gather(self._relative_energy, self._anchors, self._columns).mean(axis=0)
        return (np.maximum(energy, self._floor) ** -self.balance).reshape(len(self._anchors), -1)

    @computed_once
    def _all_equations(self) -> Array:
        """Sources above targets, a column for each position."""
        stencils = self.stencil, Stencil(self.stencil.targets, self.stencil.targets, width=1)
        data = self.reference.data
        equations = np.concatenate([each.gather(data, self._anchors, self._columns) for each in stencils])
        equations *= (self.scale * np.sqrt(self._weights.ravel())).astype(np.float32)
        return equations

    @property
    def sources(self) -> Array:
        """(count, unknowns)"""
        return self._all_equations[: self.unknowns].T

    @property
    def targets(self) -> Array:
        """(count, target x coil)"""
        return self._all_equations[self.unknowns :].T

    @computed_once
    def _analysis(self) -> tuple[Moments, Spectrum]:
        """Single precision is twice as fast, and enough unless its rounding reaches the smallest eigenvalue."""
        for precision in (np.complex64, np.complex128):
            data = np.multiply(self.reference.data, self.scale, dtype=precision)
            moments = weighted_moments(data, self.stencil, self._anchors, self._weights)
            spectrum = Spectrum(moments.gram.astype(precision))
            if spectrum.values[0] > _SINGLE_PRECISION_RANGE * spectrum.values[-1]:
                break
        return moments, spectrum

    @property
    def spectrum(self) -> Spectrum:
        return self._analysis[1]

    @property
    def _moments(self) -> Moments:
        return self._analysis[0]

    @property
    def gram(self) -> Array:
        return self._moments.gram

    @property
    def cross(self) -> Array:
        return self._moments.cross

    @property
    def eigenvalues(self) -> Array:
        """Of `gram`, rising: the squared singular values of `sources`."""
        return self.spectrum.values

    @computed_once
    def noise_floor(self) -> float:
        """The eigenvalue that noise alone gives. May be set, if better known."""
        return self.spectrum.floor(self.count)

    @computed_once
    def risk(self) -> Risk:
        weights = self.scale**2 * self._weights
        return Risk(self.reference, self.stencil, self._anchors, weights, self.spectrum, self.cross)

    @property
    def condition(self) -> float:
        """Of `sources`."""
        values = self.eigenvalues
        return math.sqrt(values[-1] / values[0]) if values[0] > 0 and self.count >= self.unknowns else math.inf

    @property
    def target_energy(self) -> float:
        """|targets|^2"""
        return self._moments.target_energy

    def residual(self, weights: Array) -> float:
        """|sources @ weights - targets| / |targets|"""
        total = self.target_energy
        explained = np.vdot(weights, 2 * self.cross - self.gram @ weights).real
        return math.sqrt(max(1 - explained / total, 0)) if total else 0.0


def ridge_weights(fit: Fit, ridge: float) -> Array:
    """The weights under a penalty of `ridge` times their energy, or of the samples' rounding if that is more."""
    ridge = max(ridge, ROUNDING * float(fit.gram.trace().real))
    return np.linalg.solve(fit.gram + ridge * np.eye(fit.unknowns), fit.cross)
