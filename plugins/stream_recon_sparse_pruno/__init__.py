"""Sparse PRUNO: the noise-weighted null-space operator joined with wavelet sparsity."""

from stream_recon_sparse_pruno.calibrator import SparsePrunoCalibrator
from stream_recon_sparse_pruno.reconstructor import SparsePruno

__all__ = ["SparsePruno", "SparsePrunoCalibrator"]
