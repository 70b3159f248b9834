"""SPIRiT and L1-SPIRiT."""

from stream_recon_spirit.calibrator import SpiritCalibrator
from stream_recon_spirit.reconstructors import L1Spirit, Spirit

__all__ = ["L1Spirit", "Spirit", "SpiritCalibrator"]
