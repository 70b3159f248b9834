"""Image quality metrics."""

from stream_recon_metrics.errors import Nrmse

__all__ = ["Nrmse"]
