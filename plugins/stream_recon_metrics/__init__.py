"""Image quality metrics."""

from stream_recon_metrics.errors import Nrmse, Psnr, RelativeRms, Rmse
from stream_recon_metrics.maps import Difference
from stream_recon_metrics.sampling import EffectiveAcceleration
from stream_recon_metrics.similarity import Ssim

__all__ = ["Difference", "EffectiveAcceleration", "Nrmse", "Psnr", "RelativeRms", "Rmse", "Ssim"]
