"""The gadgets that most chains share: readouts, buckets, buffers, the plain FFT and image conversion."""

from stream_recon_gadgets.core.buffers import BucketToBuffer
from stream_recon_gadgets.core.coils import CoilReduction, PCACoil
from stream_recon_gadgets.core.images import AugmentImageMetadata, ComplexToFloat, Extract, ImageArraySplit, ImageFinish
from stream_recon_gadgets.core.intensity import AutoScale, FloatToInt, FloatToShort, FloatToUInt, FloatToUShort
from stream_recon_gadgets.core.readouts import AsymmetricEchoAdjustRO, RemoveROOversampling
from stream_recon_gadgets.core.simple import PseudoReplicator, SimpleRecon
from stream_recon_gadgets.core.trigger import AcquisitionAccumulateTrigger

__all__ = [
    "AcquisitionAccumulateTrigger",
    "AsymmetricEchoAdjustRO",
    "AugmentImageMetadata",
    "AutoScale",
    "BucketToBuffer",
    "CoilReduction",
    "ComplexToFloat",
    "Extract",
    "FloatToInt",
    "FloatToShort",
    "FloatToUInt",
    "FloatToUShort",
    "ImageArraySplit",
    "ImageFinish",
    "PCACoil",
    "PseudoReplicator",
    "RemoveROOversampling",
    "SimpleRecon",
]
