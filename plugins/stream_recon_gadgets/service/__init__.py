"""The gadgets for noise and for the shape of a chain."""

from stream_recon_gadgets.service.noise import NoiseAdjust, NoiseSummary
from stream_recon_gadgets.service.wiring import Distribute, UnorderedMerge

__all__ = ["Distribute", "NoiseAdjust", "NoiseSummary", "UnorderedMerge"]
