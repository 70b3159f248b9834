"""Gram matrices, covariances and whitening."""

from collections.abc import Callable, Iterable
from typing import TypeVar

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.numerics.threads import map_blocks

_Block = TypeVar("_Block")

# Relative to the strongest channel or mode; single-precision samples resolve nothing weaker.
_DEAD_VARIANCE = 1e-10
_DEPENDENT_MODE = 1e-6


def _real_gram(rows: Array, precision: type[np.floating]) -> Array:
    """One real symmetric product is half the work of the complex one, and unlike SciPy's herk releases the GIL."""
    parts = np.concatenate([rows.real, rows.imag], dtype=precision)
    return parts @ parts.T


def _as_complex(product: Array) -> Array:
    count = len(product) // 2
    real = product[:count, :count] + product[count:, count:]
    return real + 1j * (product[count:, :count] - product[:count, count:])


def gram(rows: Array) -> Array:
    """`rows @ rows^H` in double precision."""
    return _as_complex(_real_gram(rows, np.float64))


def gram_of_blocks(
    columns_of: Callable[[_Block], Array], blocks: Iterable[_Block], precision: type[np.floating] = np.float64
) -> Array:
    """`gram` of a matrix that is made block by block, on all cores. Blocks are always added in double precision."""
    products = map_blocks(lambda block: _real_gram(columns_of(block), precision), blocks)
    total = next(products).astype(np.float64)
    for product in products:
        total += product
    return _as_complex(total)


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
