"""GRAPPA: calibrators that fit a kernel to the reference, and the reconstructor that applies it."""

from stream_recon_grappa.base import GrappaCalibrator
from stream_recon_grappa.calibrators import LeastSquares, Tikhonov, TruncatedSvd
from stream_recon_grappa.fit import Fit
from stream_recon_grappa.kernel import GrappaKernel, Stencil
from stream_recon_grappa.reconstructor import Grappa
from stream_recon_grappa.risk import Risk
from stream_recon_grappa.spectrum import Spectrum

__all__ = [
    "Fit",
    "Grappa",
    "GrappaCalibrator",
    "GrappaKernel",
    "LeastSquares",
    "Risk",
    "Spectrum",
    "Stencil",
    "Tikhonov",
    "TruncatedSvd",
]
