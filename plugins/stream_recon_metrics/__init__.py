"""Image quality metrics."""

from stream_recon_metrics.errors import Nrmse, Psnr, RelativeRms, Rmse
from stream_recon_metrics.similarity import Ssim

__all__ = ["Nrmse", "Psnr", "RelativeRms", "Rmse", "Ssim"]
