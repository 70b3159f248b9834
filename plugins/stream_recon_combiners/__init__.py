"""Coil combiners."""

from stream_recon.numerics import matched_weights, reference_weights
from stream_recon_combiners.combiners import Adaptive, RootSumOfSquares, SnrOptimal
from stream_recon_combiners.inati import inati_maps

__all__ = ["Adaptive", "RootSumOfSquares", "SnrOptimal", "inati_maps", "matched_weights", "reference_weights"]
