"""Coil combiners."""

from stream_recon_combiners.combiners import Adaptive, RootSumOfSquares, SnrOptimal
from stream_recon_combiners.inati import inati_maps
from stream_recon_combiners.weights import matched_weights, reference_weights

__all__ = ["Adaptive", "RootSumOfSquares", "SnrOptimal", "inati_maps", "matched_weights", "reference_weights"]
