"""Denoising the coil images of a GRAPPA reconstruction."""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal

import numpy as np
from pydantic import Field, field_validator

from stream_recon import Array, KSpace, Reconstructor, record
from stream_recon.numerics import fft, ifft, noise_deviation
from stream_recon_grappa import Grappa, GrappaKernel
from stream_recon_wiener.filtering import local_mean, local_variance, shrink_to_local_mean

# Noise amplification varies slowly, so one draw of noise is averaged over this many pixels along each axis.
_NOISE_MAP_WINDOW = 9


class GrappaWiener(Reconstructor):
    """GRAPPA, then a locally adaptive Wiener filter on the coil images. By default acquired samples are kept."""

    name = "grappa-wiener"
    accepts = GrappaKernel

    window: int = Field(3, ge=3, le=31, description="Pixels along each axis for the local mean and variance; odd.")
    noise: Literal["propagated", "mean-variance"] = Field(
        "propagated",
        description="propagated: a map, from sending noise of the scan's level through the kernel. "
        "mean-variance: the image's mean local variance, the textbook guess, which blurs clean images too.",
    )
    keep_acquired: bool = Field(True, description="Take only the missing lines from the filtered images.")

    @field_validator("window")
    @classmethod
    def _centred(cls, window: int) -> int:
        if window % 2 == 0:
            raise ValueError("must be odd")
        return window

    def reconstruct(self, kspace: KSpace, calibration: GrappaKernel) -> Array:
        noise = self._propagated_noise(kspace, calibration) if self.noise == "propagated" else None
        images = _transformed(ifft, Grappa().reconstruct(kspace, calibration))
        variance = local_variance(images, self.window)
        shrink_to_local_mean(images, variance, variance.mean() if noise is None else noise, self.window)
        filled, sampling = _transformed(fft, images), kspace.sampling
        changed = np.zeros(filled.shape[1:], bool)
        changed[sampling.missing if self.keep_acquired else sampling.region | sampling.mask, sampling.readout] = True
        np.copyto(filled, kspace.data, where=~changed)
        return filled

    def _propagated_noise(self, kspace: KSpace, kernel: GrappaKernel) -> Array:
        """The local variance that noise alone would leave in the GRAPPA images."""
        deviation, sampling = noise_deviation(kspace), kspace.sampling
        record(noise_deviation=deviation)
        replica = np.zeros_like(kspace.data)
        acquired = kspace.data[:, sampling.mask, sampling.readout]
        draws = np.random.default_rng(0).standard_normal((*acquired.shape, 2), np.float32).view(np.complex64)[..., 0]
        if kspace.noise is None:
            colouring = np.diag(deviation * acquired.any(axis=(1, 2)))
        else:
            values, vectors = np.linalg.eigh(kspace.noise.covariance / 2)
            colouring = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.conj().T
        replica[:, sampling.mask, sampling.readout] = np.tensordot(colouring.astype(np.complex64), draws, 1)
        images = _transformed(ifft, Grappa().reconstruct(replace(kspace, data=replica), kernel))
        return np.maximum(local_mean(local_variance(images, self.window), _NOISE_MAP_WINDOW), 0)


def _transformed(transform: Callable[[Array], Array], coils: Array) -> Array:
    """In place and coil by coil, so that a volume needs no further copies."""
    for coil in coils:
        coil[:] = transform(coil)
    return coils
