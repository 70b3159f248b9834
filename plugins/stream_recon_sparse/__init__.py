"""GRAPPA calibrators that learn from the whole frame: by the sparsity of its images, or by repeated shifts."""

from stream_recon_sparse.calibrators import Operator, Sparse

__all__ = ["Operator", "Sparse"]
