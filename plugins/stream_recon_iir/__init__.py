"""IIR GRAPPA (Chen et al., MRM 63:502, 2010): kernels that also draw on the lines already estimated."""

from stream_recon_iir.calibrator import IirCalibrator
from stream_recon_iir.kernel import IirKernel
from stream_recon_iir.reconstructor import Iir

__all__ = ["Iir", "IirCalibrator", "IirKernel"]
