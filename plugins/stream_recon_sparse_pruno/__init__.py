"""Sparse PRUNO, which joins the noise-weighted null space with wavelet sparsity, and the ESPIRiT combiner."""

from stream_recon_sparse_pruno.calibrator import SparsePrunoCalibrator, WhiteConsistency
from stream_recon_sparse_pruno.espirit import Espirit
from stream_recon_sparse_pruno.reconstructor import SparsePruno

__all__ = ["Espirit", "SparsePruno", "SparsePrunoCalibrator", "WhiteConsistency"]
