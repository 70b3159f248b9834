"""SpRING: a GRAPPA result denoised by joint sparsity, with the acquired samples kept."""

from stream_recon_spring.reconstructor import Spring

__all__ = ["Spring"]
