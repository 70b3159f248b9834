"""Truncated-SVD solutions of the many fits that share one MA part."""

import numpy as np
import scipy

from stream_recon import Array, checkpoint
from stream_recon_grappa.spectrum import ROUNDING

# Of the lowest eigenvalue that is kept: leaving out this much changes the weights only by their rounding.
_NEGLIGIBLE = 1e-6


class TruncatedFits:
    """Fits columns of A to its first `shared` columns and some others, given `gram` = A^H A.

    Singular values up to `threshold` times the largest are dropped.
    """

    def __init__(self, gram: Array, shared: int, threshold: float) -> None:
        self._gram, self._shared = gram, shared
        self._share = max(threshold**2, ROUNDING)
        self._eliminated = self._eliminate_shared()
        self._short_rows = self._shorten() if self._eliminated is None else None

    def _eliminate_shared(self) -> tuple[Array, Array] | None:
        """The fit of all other columns to the shared ones, and the Gram matrix of what that leaves unexplained.

        None unless A is proved to have no singular value to drop. By interlacing, no set of its columns then has.
        """
        gram, n = self._gram.copy(), self._shared
        largest_at_most = np.linalg.norm(gram)
        # The columns of a dead channel get zero weights whatever their diagonal is.
        dead = np.flatnonzero(gram.diagonal() == 0)
        gram[dead, dead] = largest_at_most
        lowered = gram.copy()
        lowered[np.diag_indices(len(gram))] -= self._share * largest_at_most
        try:
            scipy.linalg.cho_factor(lowered.T, overwrite_a=True, check_finite=False)
        except np.linalg.LinAlgError:
            return None
        factor = scipy.linalg.cho_factor(gram[:n, :n], check_finite=False)
        explained = scipy.linalg.cho_solve(factor, gram[:n, n:], check_finite=False)
        return explained, gram[n:, n:] - gram[n:, :n] @ explained

    def _shorten(self) -> Array | None:
        """Few rows with A's Gram matrix, which have smaller eigenproblems. Only clean data are of such low rank."""
        tolerance = _NEGLIGIBLE * self._share * self._gram.diagonal()[: self._shared].real.max()
        factor, pivots, rank, _ = scipy.linalg.lapack.zpstrf(self._gram, tol=tolerance)
        return np.triu(factor[:rank])[:, np.argsort(pivots)] if rank else None

    def _truncated_inverse(self, gram: Array, right_side: Array) -> Array:
        values, vectors = np.linalg.eigh(gram)
        kept = values > self._share * values[-1]
        vectors = vectors[:, kept]
        return (vectors / values[kept]) @ (vectors.conj().T @ right_side)

    def solve(self, others: Array, targets: Array) -> Array:
        """The weights of the shared columns and then of `others`, for each column in `targets`."""
        checkpoint()
        if self._eliminated is None:
            columns = np.concatenate([np.arange(self._shared), others])
            if self._short_rows is None or len(self._short_rows) >= len(columns):
                gram = self._gram[columns]
                return self._truncated_inverse(gram[:, columns], gram[:, targets])
            sources = self._short_rows[:, columns]
            adjoint = sources.conj().T
            return adjoint @ self._truncated_inverse(sources @ adjoint, self._short_rows[:, targets])
        explained, left = self._eliminated
        others, targets = others - self._shared, targets - self._shared
        weights = np.linalg.solve(left[np.ix_(others, others)], left[np.ix_(others, targets)])
        return np.concatenate([explained[:, targets] - explained[:, others] @ weights, weights])

    def misfit(self, others: Array, targets: Array, weights: Array) -> float:
        """The energy of the targets that the solution `weights` leaves unexplained. Its fit is a projection."""
        cross = self._gram[np.ix_(np.concatenate([np.arange(self._shared), others]), targets)]
        return max(float((self._gram[targets, targets].sum() - np.vdot(weights, cross)).real), 0.0)
