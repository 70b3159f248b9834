"""How well a kernel fitted to the reference can be expected to predict samples that it has not seen."""

import numpy as np

from stream_recon_grappa import Fit

_TRIAL_RIDGES = np.logspace(-8, 1, 37)[:, np.newaxis]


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
