"""GRAPPA followed by a locally adaptive Wiener filter."""

from stream_recon_wiener.reconstructor import GrappaWiener

__all__ = ["GrappaWiener"]
