"""Choosing the penalties by how well a kernel can be expected to predict samples that it has not seen."""

import numpy as np

from stream_recon_grappa import Fit

_TRIAL_RIDGES = np.logspace(-8, 1, 37)[:, np.newaxis]
_WEIGHT_PER_SQUARED_ERROR = 20
_WEIGHT_PER_RIDGE = 2
# A reference without noise predicts itself perfectly, yet says little about the periphery of k-space.
_SPARSITY_WEIGHTS = 0.005, 0.7
_LEAST_SHIFT_WEIGHT = 1e-4
# In noise floors. A kernel that is applied to its own output amplifies noise more than once.
_LEAST_SHIFT_RIDGE = 3.0


def sparsity_weight(fit: Fit) -> float:
    """Enough for the worse of two faults: a kernel that predicts poorly, and one that would amplify noise."""
    for_misfit = _WEIGHT_PER_SQUARED_ERROR * prediction_error(fit) ** 2
    for_noise = _WEIGHT_PER_RIDGE * fit.risk.best_ridge().level / fit.eigenvalues.mean()
    # The penalty alone decides what too few fits leave open, however light it is. More would only bias the rest.
    return float(np.clip(max(for_misfit, for_noise), *_SPARSITY_WEIGHTS)) * min(fit.count / fit.unknowns, 1)


def shift_weight(fit: Fit) -> float:
    return max(prediction_error(fit), _LEAST_SHIFT_WEIGHT)


def shift_ridge(fit: Fit) -> float:
    """In noise floors."""
    return max(fit.risk.best_ridge().level / fit.noise_floor if fit.noise_floor else 0, _LEAST_SHIFT_RIDGE)


def prediction_error(fit: Fit) -> float:
    """The squared relative error of the best ridge fit, by generalised cross-validation.

    Unlike the residual it does not vanish with too few fits, and unlike the noise level it counts what the kernel
    is too small to model.
    """
    values, vectors = np.linalg.eigh(fit.gram)
    values = np.maximum(values, 0)
    ridges = _TRIAL_RIDGES * values.mean()
    projected = np.square(np.linalg.norm(vectors.conj().T @ fit.cross, axis=1)) / fit.target_energy
    residual = 1 - (projected * (values + 2 * ridges) / (values + ridges) ** 2).sum(axis=1)
    spare = 1 - (values / (values + ridges)).sum(axis=1) / fit.count
    # Where the fit has all but learnt the reference by heart, the ratio is rounding over rounding.
    return float(np.min(np.maximum(residual, 1e-12) / np.maximum(spare, 1e-12) ** 2))
