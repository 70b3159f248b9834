"""Choosing the threshold that best predicts acquired samples which the solver was not given."""

import numpy as np

from stream_recon import Array
from stream_recon.numerics import dense_centre
from stream_recon_sparse_pruno.modes import Modes
from stream_recon_sparse_pruno.problem import USUAL_THRESHOLD, SparseProblem
from stream_recon_sparse_pruno.solver import Splitting

# Each starts from the last one's image. A held-out line doubles a gap, so the far ends would be chosen too often.
_LADDER = (8.0, 5.6, 4.0, 3.0)
_NOTABLE_MODEL_ERROR = 1.5
_HELD_OUT_EVERY = 5
_STRIP_WIDTH = 32
_FIRST_STEPS, _STEPS = 12, 5


def _held_out(acquired: Array, lines: bool) -> Array:
    """Every few of the acquired lines, or samples, outside the dense centre, which the calibration has seen."""
    pattern = acquired[:, :1] if lines else acquired
    candidates = pattern.copy()
    if centre := dense_centre(pattern):
        candidates[centre] = False
    held = np.zeros(pattern.size, bool)
    held[np.flatnonzero(candidates)[_HELD_OUT_EVERY // 2 :: _HELD_OUT_EVERY]] = True
    return np.broadcast_to(held.reshape(pattern.shape), acquired.shape)


def _brightest_strip(aliased: Array) -> slice:
    energy = np.square(np.abs(aliased)).sum(axis=(0, 1))
    first = int(np.convolve(energy, np.ones(min(_STRIP_WIDTH, len(energy))), "valid").argmax())
    return slice(first, first + _STRIP_WIDTH)


def choose_threshold(problem: SparseProblem, lines: bool) -> float:
    """Where whole `lines` along b are acquired, the columns are all but independent and a strip of them will do."""
    modes, aliased, acquired, unit = problem.modes, problem.aliased, problem.plane.acquired, problem.disturbance
    if lines:
        strip = _brightest_strip(aliased)
        modes = Modes(modes.vectors[..., strip].copy(), modes.misfits[..., strip])
        aliased = aliased[..., strip]
        acquired = np.broadcast_to(acquired.any(axis=1, keepdims=True), aliased.shape[1:])
    held = _held_out(acquired, lines)
    if not held.any():
        return float(f"{USUAL_THRESHOLD * unit:.3g}")
    splitting = Splitting(modes, aliased, acquired & ~held)
    thresholds = [factor * unit for factor in _LADDER]
    if unit > _NOTABLE_MODEL_ERROR:
        # The sensitivities of a clean scan may be better than usual.
        thresholds += [_LADDER[-1] * unit**0.5, _LADDER[-1]]
    errors: dict[float, float] = {}
    for threshold in thresholds:
        splitting.run(threshold, _STEPS if errors else _FIRST_STEPS)
        errors[threshold] = splitting.misfit(held)
    return float(f"{min(errors, key=errors.__getitem__):.3g}")
