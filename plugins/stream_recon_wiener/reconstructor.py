"""Denoising the coil images of a GRAPPA reconstruction."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from pydantic import Field, field_validator

from stream_recon import Array, KSpace, Reconstructor, record
from stream_recon.numerics import fft, ifft, noise_deviation
from stream_recon_grappa import Grappa, GrappaKernel
from stream_recon_wiener.filtering import local_mean, local_variance, shrink_to_local_mean
from stream_recon_wiener.window import best_window, slab

# Noise amplification varies slowly, so one draw of noise is averaged over this many pixels along each axis.
_NOISE_MAP_WINDOW = 9


class GrappaWiener(Reconstructor):
    """GRAPPA, then a locally adaptive Wiener filter on the coil images. By default acquired samples are kept."""

    name = "grappa-wiener"
    accepts = GrappaKernel

    window: Literal["auto"] | Annotated[int, Field(ge=3, le=31)] = Field(
        "auto",
        description="Pixels along each axis for the local mean and variance; odd. "
        "auto: the window with the least estimated error.",
    )
    noise: Literal["propagated", "mean-variance"] = Field(
        "propagated",
        description="propagated: a map, from sending noise of the scan's level through the kernel. "
        "mean-variance: the image's mean local variance, the textbook guess, which blurs clean images too.",
    )
    keep_acquired: bool = Field(True, description="Take only the missing lines from the filtered images.")

    @field_validator("window")
    @classmethod
    def _centred(cls, window: int | Literal["auto"]) -> int | Literal["auto"]:
        if window != "auto" and window % 2 == 0:
            raise ValueError("must be odd")
        return window

    def reconstruct(self, kspace: KSpace, calibration: GrappaKernel) -> Array:
        sampling = kspace.sampling
        lines = sampling.missing if self.keep_acquired else sampling.region | sampling.mask
        replica = _replica(kspace, calibration) if self.noise == "propagated" or self.window == "auto" else None
        images = _transformed(ifft, Grappa().reconstruct(kspace, calibration))
        window = self._best_window(images, replica, lines) if self.window == "auto" else self.window
        record(window=window)
        _shrink(images, self._noise_map(replica, window), window)
        del replica
        filled = _transformed(fft, images)
        changed = np.zeros(filled.shape[1:], bool)
        changed[lines, sampling.readout] = True
        np.copyto(filled, kspace.data, where=~changed)
        return filled

    def _noise_map(self, replica: Array | None, window: int) -> Array | None:
        """The local variance that noise alone would leave in the GRAPPA images."""
        if replica is None or self.noise != "propagated":
            return None
        return np.maximum(local_mean(local_variance(replica, window), _NOISE_MAP_WINDOW), 0)

    def _best_window(self, images: Array, replica: Array | None, lines: Array) -> int:
        assert replica is not None
        noise = slab(replica)
        noise_map = functools.cache(lambda window: self._noise_map(noise, window))
        return best_window(slab(images), noise, lines, lambda each, size: _shrink(each, noise_map(size), size))


def _shrink(images: Array, noise: Array | None, window: int) -> None:
    variance = local_variance(images, window)
    shrink_to_local_mean(images, variance, variance.mean() if noise is None else noise, window)


def _replica(kspace: KSpace, kernel: GrappaKernel) -> Array:
    """The coil images that GRAPPA makes of one draw of noise at the scan's level."""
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
    return _transformed(ifft, Grappa().reconstruct(replace(kspace, data=replica), kernel))


def _transformed(transform: Callable[[Array], Array], coils: Array) -> Array:
    """In place and coil by coil, so that a volume needs no further copies."""
    for coil in coils:
        coil[:] = transform(coil)
    return coils
