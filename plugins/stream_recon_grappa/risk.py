"""The error that a kernel can be expected to make on the missing lines, from the reference alone."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from stream_recon import Array, Reference
from stream_recon_grappa.kernel import Stencil, outermost
from stream_recon_grappa.spectrum import ROUNDING, Spectrum

# The signal's energy in the held-out equations over that on the missing lines. The frame is not there yet, so these
# are typical figures: for an embedded reference with one and with two phase-encoded axes, and for any other.
_DIMMING_2D, _DIMMING_3D, _DIMMING_SEPARATE = 16, 50, 4
# Lines of a volume over those of its reference.
_USUAL_EXTENT = 8
# Noise spreads over the background and over all phases, so a magnitude image shows only a part of it.
_VISIBLE_NOISE = 0.28
# Of the held-out energy. Even without noise the periphery holds what the reference does not show.
_LEAST_NOISE = 1e-7
# Multiplications for trying one candidate. With many coils that allows only a sample of the equations.
_TRIAL_BUDGET = 8e6
_FEWEST_EQUATIONS = 192
_COARSE_STEP = math.sqrt(10)


class Choice(NamedTuple):
    """`level` is on the scale of the eigenvalues, and `risk` a squared relative error."""

    risk: float
    level: float


class Risk:
    """Leave-one-out error on the equations most like the missing lines, plus the noise that dimmer lines would add.

    Those are the outermost ones of an embedded reference. With any other the kernel fills the centre too, so all count.
    The fit has the `weights` (anchor, kx) on its equations, and `spectrum` and `cross` are those of its moments.
    """

    def __init__(
        self, reference: Reference, stencil: Stencil, anchors: Array, weights: Array, spectrum: Spectrum, cross: Array
    ) -> None:
        used = weights[weights > 0]
        self._values, self._live, self._floor = spectrum.values, spectrum.live, spectrum.floor(used.size)
        held = outermost(anchors) if reference.origin == "embedded" else np.ones(len(anchors), bool)
        wanted = max(int(_TRIAL_BUDGET / cross.size), _FEWEST_EQUATIONS)
        anchor, column, self._shares = _sample(reference, stencil, anchors[held], weights.shape[1], wanted)
        sources, targets = _equations(reference.data, stencil, anchors[held][anchor], column)
        energies = np.square(np.abs(sources)).sum(axis=1)
        self._shares *= _like_missing_lines(reference, stencil, anchors[held][anchor], energies)
        energy = float(self._shares @ energies) / spectrum.live or 1.0
        projected = spectrum.project(np.hstack([cross, sources.conj().T / math.sqrt(energy)]))
        self._cross = projected[:, : cross.shape[1]]
        self._sources = projected[:, cross.shape[1] :].conj().T.astype(np.complex64)
        self._targets = (targets / math.sqrt(energy)).astype(np.complex64)
        self._leverages = np.square(np.abs(self._sources)) * (energy * weights[held][anchor, column, np.newaxis])
        self.noise_variance = _noise_variance(self._floor, used, spectrum.live)
        self.noise_share = min(self.noise_variance / energy, 1)
        noise = max(self.noise_share, _LEAST_NOISE)
        missing_energy = noise + (1 - noise) / _dimming(reference)
        self._gain_penalty = _VISIBLE_NOISE * noise * (1 / missing_energy - 1)

    def best_ridge(self) -> Choice:
        return self._search(lambda ridge: 1 / (self._values + ridge))

    def best_cut(self) -> Choice:
        """The eigenvalue up to which a truncated SVD should drop its modes."""
        return self._search(self._truncated, refinements=2)

    def unregularised(self) -> Choice:
        cut = ROUNDING * self._values[-1]
        return Choice(self._of(self._truncated(cut)), cut)

    def _truncated(self, cut: float) -> Array:
        return (self._values > cut) / np.maximum(self._values, cut)

    def _of(self, inverse: Array) -> float:
        """For the kernel V diag(`inverse`) V^H cross."""
        kernel = (inverse[:, np.newaxis] * self._cross).astype(np.complex64)
        misfit = np.square((self._sources @ kernel - self._targets).view(np.float32)).sum(axis=1)
        left_out = misfit / np.maximum(1 - self._leverages @ inverse, 1e-3) ** 2
        return float(self._shares @ left_out + self._gain_penalty * np.vdot(kernel, kernel).real) / kernel.shape[1]

    def _search(self, inverse_at: Callable[[float], Array], refinements: int = 1) -> Choice:
        def trial(level: float) -> Choice:
            return Choice(self._of(inverse_at(level)), level)

        highest = float(self._values.sum()) / self._live
        lowest = max(self._floor / _COARSE_STEP, ROUNDING * self._values.sum())
        steps = max(math.ceil(math.log(highest / lowest, _COARSE_STEP)), 0)
        best, step = min(trial(lowest * _COARSE_STEP**n) for n in range(steps + 1)), _COARSE_STEP
        for _ in range(refinements):
            step = math.sqrt(step)
            best = min(best, trial(best.level / step), trial(best.level * step))
        return best


def _like_missing_lines(reference: Reference, stencil: Stencil, anchors: Array, energies: Array) -> Array:
    """On the short side of a lopsided reference, the outermost equations hold the echo. No missing line does."""
    (low, high), centre = stencil.bounds, np.array(reference.centre[:2])
    lopsided = reference.origin == "embedded" and (np.abs(centre - np.array(reference.data.shape[1:3]) // 2) > 1).any()
    clear = ((anchors + low > centre) | (anchors + high < centre)).any(axis=1)
    return energies <= (energies[clear] if lopsided and clear.any() else energies).max()


def _sample(
    reference: Reference, stencil: Stencil, anchors: Array, columns: int, wanted: int
) -> tuple[Array, Array, Array]:
    """The anchors and columns of at most `wanted` equations, and the share of all that each stands for.

    The few bright ones hold most of the misfit, so they are the likeliest to be taken.
    """
    total = len(anchors) * columns
    if total <= wanted:
        return *np.divmod(np.arange(total), columns), np.full(total, 1 / total)
    kz, ky = (anchors + stencil.targets[len(stencil.targets) // 2]).T
    lines = reference.data[:, kz, ky, stencil.width // 2 :][..., :columns]
    energy = np.square(np.abs(lines), dtype=np.float64).sum(axis=0).ravel()
    chance = energy + (energy.mean() or 1)
    chance /= chance.sum()
    rows, times = np.unique(np.searchsorted(chance.cumsum(), (np.arange(wanted) + 0.5) / wanted), return_counts=True)
    return *np.divmod(rows, columns), times / (wanted * total * chance[rows])


def _equations(data: Array, stencil: Stencil, anchors: Array, columns: Array) -> tuple[Array, Array]:
    """(equation, source x kx offset x coil) and (equation, target x coil)"""

    def samples(lines: Array, offsets: Array) -> Array:
        kz, ky = (anchors[:, np.newaxis] + lines).transpose(2, 0, 1)[..., np.newaxis]
        picked = np.moveaxis(data, 0, -1)[kz, ky, columns[:, np.newaxis, np.newaxis] + offsets]
        return picked.reshape(len(anchors), -1).astype(np.complex128)

    return samples(stencil.sources, np.arange(stencil.width)), samples(stencil.targets, np.array([stencil.width // 2]))


def _noise_variance(floor: float, weights: Array, unknowns: int) -> float:
    """Of a complex sample, from where Marchenko and Pastur's law puts the fit's `floor`.

    That serves as well as a noise scan, which may be stale, wrongly scaled, or used up by gadgets before this node.
    """
    fewer, more = sorted((weights.size, unknowns))
    return floor / (float(weights.mean()) * more * (1 - 0.75 * math.sqrt(fewer / more)) ** 2)


def _dimming(reference: Reference) -> float:
    _, partitions, lines, samples = reference.data.shape
    if reference.origin != "embedded":
        # A time-interleaved reference covers the very lines that will be missing.
        return 1 if reference.origin == "time-interleaved" else _DIMMING_SEPARATE
    if partitions == 1:
        return _DIMMING_2D
    # The readout's length hints at how far k-space goes beyond the reference.
    return _DIMMING_3D * (min(samples / (_USUAL_EXTENT * lines), 1) if samples > lines else 1)
