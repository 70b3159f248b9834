"""The built-in stages. They are registered by entry point, like any other plugin."""

from stream_recon.stages.buffering.stage import Buffer
from stream_recon.stages.calibrate import Calibrate
from stream_recon.stages.choose import Choose
from stream_recon.stages.combine import Combine
from stream_recon.stages.compress import Compress
from stream_recon.stages.dump import Dump
from stream_recon.stages.finish import Finish
from stream_recon.stages.measure import Measure
from stream_recon.stages.noise import Prewhiten
from stream_recon.stages.partial_fourier import PartialFourier
from stream_recon.stages.readout import PrepareReadouts
from stream_recon.stages.reconstruct import Reconstruct
from stream_recon.stages.to_integer import ToInteger
from stream_recon.stages.undersample import Undersample
from stream_recon.stages.unmix import Unmix

__all__ = [
    "Buffer",
    "Calibrate",
    "Choose",
    "Combine",
    "Compress",
    "Dump",
    "Finish",
    "Measure",
    "PartialFourier",
    "PrepareReadouts",
    "Prewhiten",
    "Reconstruct",
    "ToInteger",
    "Undersample",
    "Unmix",
]
