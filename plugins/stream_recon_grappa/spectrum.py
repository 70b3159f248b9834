"""The eigenvalues of a Gram matrix, and a few vectors in its eigenbasis, without forming that basis."""

import numpy as np
import scipy

from stream_recon import Array

# Eigenvalues below this share of the largest are the rounding of single-precision samples.
ROUNDING = 1e-13
_HIGHEST_THRESHOLD = 0.9
_LAPACK_BLOCK = 32


class Spectrum:
    """`gram` = V diag(`values`) V^H, in the precision of `gram`. The values rise.

    V is kept as reflections to a real tridiagonal matrix, and that matrix's eigenvectors.
    """

    def __init__(self, gram: Array) -> None:
        reduce, self._reflect = scipy.linalg.get_lapack_funcs(("hetrd", "unmqr"), (gram,))
        packed, diagonal, beside, self._scales, _ = reduce(gram, lower=True, lwork=_LAPACK_BLOCK * len(gram))
        self._reflectors = np.asfortranarray(packed[1:, :-1])
        values, self._vectors = scipy.linalg.eigh_tridiagonal(diagonal, beside)
        self.values: Array = np.maximum(values, 0, dtype=np.float64)
        # The columns of a dead channel give eigenvalues of zero, which say nothing of the noise.
        self.live = max(int(np.count_nonzero(gram.diagonal())), 1)

    def project(self, columns: Array) -> Array:
        """V^H `columns`"""
        turned = np.array(columns, self._reflectors.dtype, order="C")
        if len(turned) > 1:
            room = _LAPACK_BLOCK * max(turned.shape) + 2**13
            turned[1:] = self._reflect("L", "C", self._reflectors, self._scales, turned[1:], room)[0]
        return (self._vectors.T @ turned.view(self._vectors.dtype)).view(turned.dtype)

    def floor(self, count: int) -> float:
        """Coil data are redundant, so the lowest eigenvalues that `count` equations can give hold noise alone."""
        return float(np.quantile(self.values[-min(count, self.live) :], 0.1))

    def threshold_at(self, cut: float) -> float:
        """The share of the largest singular value that drops the eigenvalues up to `cut`, but never the strongest."""
        return min(float(np.sqrt(cut / self.values[-1])), _HIGHEST_THRESHOLD)
