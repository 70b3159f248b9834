"""Gram matrices, covariances and whitening."""

import numpy as np

from stream_recon.model.arrays import Array

# Relative to the strongest channel or mode; single-precision samples resolve nothing weaker.
_DEAD_VARIANCE = 1e-10
_DEPENDENT_MODE = 1e-6


def gram(rows: Array) -> Array:
    """`rows @ rows^H` in double precision, as one real symmetric product: half the work of a complex one."""
    count = len(rows)
    parts = np.concatenate([rows.real, rows.imag], dtype=np.float64)
    product = parts @ parts.T
    real = product[:count, :count] + product[count:, count:]
    return real + 1j * (product[count:, :count] - product[:count, count:])


def coil_covariance(samples: Array) -> Array:
    """The mean of s s^H over the samples of a (coil, ...) array."""
    rows = samples.reshape(len(samples), -1)
    return gram(rows) / rows.shape[1]


def whitening_matrix(covariance: Array) -> Array:
    """W with W C W^H = I. Dead channels and duplicated signals are projected out instead of amplified.

    The symmetric root keeps each whitened channel close to its physical coil.
    """
    variances = covariance.diagonal().real
    alive = np.flatnonzero(variances > _DEAD_VARIANCE * variances.max())
    scale = variances[alive] ** -0.5
    values, vectors = np.linalg.eigh(covariance[np.ix_(alive, alive)] * np.outer(scale, scale))
    independent = values > _DEPENDENT_MODE * values.max()
    values, vectors = values[independent], vectors[:, independent]
    whitener = np.zeros(covariance.shape, np.complex128)
    whitener[np.ix_(alive, alive)] = (vectors * values**-0.5) @ vectors.conj().T * scale
    return whitener
