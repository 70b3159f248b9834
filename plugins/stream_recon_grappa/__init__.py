"""GRAPPA: calibrators that fit a kernel to the reference, and the reconstructor that applies it."""

from stream_recon_grappa.calibrators import GrappaCalibrator, LeastSquares, Tikhonov, TruncatedSvd
from stream_recon_grappa.fit import Fit
from stream_recon_grappa.kernel import GrappaKernel, Stencil
from stream_recon_grappa.reconstructor import Grappa

__all__ = ["Fit", "Grappa", "GrappaCalibrator", "GrappaKernel", "LeastSquares", "Stencil", "Tikhonov", "TruncatedSvd"]
