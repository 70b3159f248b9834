"""Gadgetron's generic Cartesian gadgets, and the stage that puts native methods among them."""

from stream_recon_gadgets.generic.finishing import FieldOfViewAdjustment, ImageArrayScaling, KSpaceFilter, NoiseStdMap
from stream_recon_gadgets.generic.grappa import CartesianGrappa
from stream_recon_gadgets.generic.native import NativeReconstruction
from stream_recon_gadgets.generic.partial_fourier import PartialFourierFilter, PartialFourierPocs
from stream_recon_gadgets.generic.preparation import EigenChannel, ReferencePrep
from stream_recon_gadgets.generic.reconstruction import CartesianFFT
from stream_recon_gadgets.generic.spirit import CartesianSpirit

__all__ = [
    "CartesianFFT",
    "CartesianGrappa",
    "CartesianSpirit",
    "EigenChannel",
    "FieldOfViewAdjustment",
    "ImageArrayScaling",
    "KSpaceFilter",
    "NativeReconstruction",
    "NoiseStdMap",
    "PartialFourierFilter",
    "PartialFourierPocs",
    "ReferencePrep",
]
