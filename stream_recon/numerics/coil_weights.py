"""From coil sensitivities to the weights that combine the coils with the best SNR."""

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.messages import Noise, Reference
from stream_recon.numerics.linalg import whitening_matrix
from stream_recon.numerics.reference import apodised_images


def coil_norm(images: Array) -> Array:
    """The root sum of squares, summed in double precision: squares of raw samples can leave float32's range."""
    total = np.zeros(images.shape[1:])
    for image in images:
        total += np.square(image.real, dtype=np.float64) + np.square(image.imag, dtype=np.float64)
    return np.sqrt(total).astype(np.float32)


def _divided(images: Array, divisor: Array) -> Array:
    return np.divide(images, divisor, out=np.zeros_like(images), where=divisor > np.finfo(np.float32).tiny)


def normalised(images: Array) -> Array:
    return _divided(images, coil_norm(images))


def matched_weights(sensitivities: Array, noise: Noise | None) -> Array:
    """pinv(L^-1/2 s) L^-1/2 for each pixel's unit vector s, L being the noise covariance."""
    if noise is None or noise.whitened:
        return sensitivities.conj()
    whitener = whitening_matrix(noise.covariance / noise.covariance.trace().real)
    weights = np.tensordot((whitener.conj().T @ whitener).astype(np.complex64), sensitivities, 1).conj()
    return _divided(weights, np.einsum("c...,c...->...", weights, sensitivities).real)


def reference_weights(reference: Reference, shape: tuple[int, ...]) -> Array:
    """Weights (coil, *shape) from the Blackman-apodised reference."""
    return matched_weights(normalised(apodised_images(reference, shape)), reference.noise)
