"""Real-time 2D GRAPPA: frames, their aliased images and weights in two streams, and the merge that joins them."""

from stream_recon_gadgets.realtime.slices import ImageAccumulator, SliceAccumulator
from stream_recon_gadgets.realtime.unmixing import Unmixing
from stream_recon_gadgets.realtime.weights import WeightsCalculator

__all__ = ["ImageAccumulator", "SliceAccumulator", "Unmixing", "WeightsCalculator"]
