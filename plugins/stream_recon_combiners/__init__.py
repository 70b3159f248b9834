"""Coil combiners."""

from stream_recon_combiners.combiners import Adaptive, RootSumOfSquares, SnrOptimal
from stream_recon_combiners.weights import matched_weights, reference_weights

__all__ = ["Adaptive", "RootSumOfSquares", "SnrOptimal", "matched_weights", "reference_weights"]
