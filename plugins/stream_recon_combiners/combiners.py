"""The three ways to combine coil images."""

import numpy as np
import scipy
from pydantic import Field

from stream_recon import Array, Combiner, Noise, Reference, checkpoint
from stream_recon.numerics import coil_covariance, coil_norm, image_norm, matched_weights, normalised, reference_weights


def _weighted_sum(weights: Array, coil_images: Array) -> Array:
    return np.einsum("c...,c...->...", weights, coil_images)


class RootSumOfSquares(Combiner):
    """Root sum of squares. Needs no calibration and cannot cancel signal, but has no phase and a noise floor."""

    name = "rss"
    keeps_phase = False

    def combine(self, coil_images: Array, prepared: None) -> Array:
        return coil_norm(coil_images)

    def combine_kspace(self, kspace: Array, shape: tuple[int, ...], prepared: None) -> Array | None:
        # A subclass's own `combine` must not be bypassed.
        return image_norm(kspace, shape) if type(self).combine is RootSumOfSquares.combine else None


class SnrOptimal(Combiner):
    """SNR-optimal weights from the Blackman-apodised reference and the noise covariance.

    The phase that remains is relative to the reference's low-resolution phase.
    """

    name = "snr-optimal"
    needs_reference = True

    def prepare(self, reference: Reference, shape: tuple[int, ...]) -> Array:
        return reference_weights(reference, shape)

    def combine(self, coil_images: Array, prepared: Array) -> Array:
        return _weighted_sum(prepared, coil_images)


class Adaptive(Combiner):
    """Sensitivities estimated from each image's own neighbourhoods, by Inati's iteration. Keeps the object's phase.

    The phase is relative to the reference's strongest coil mode.
    """

    name = "adaptive"
    needs_reference = True

    window: int = Field(7, ge=3, le=63, description="Width in pixels over which the sensitivities count as constant.")
    iterations: int = Field(3, ge=1, le=100, description="Rounds of estimating the image and then the sensitivities.")

    def prepare(self, reference: Reference, shape: tuple[int, ...]) -> tuple[Array, Noise | None]:
        mode = np.linalg.eigh(coil_covariance(reference.data))[1][:, -1]
        return mode.astype(np.complex64), reference.noise

    def combine(self, coil_images: Array, prepared: tuple[Array, Noise | None]) -> Array:
        mode, noise = prepared
        peak = max(float(np.abs(coil_images).max()), 1e-30)
        window = [1, *(min(self.window, size) for size in coil_images.shape[1:])]
        sensitivities = mode.reshape(-1, 1, 1, 1)
        for _ in range(self.iterations):
            checkpoint()
            image = _weighted_sum(sensitivities.conj(), coil_images) / np.float32(peak)
            sensitivities = normalised(scipy.ndimage.uniform_filter(coil_images * image.conj(), window))
        return _weighted_sum(matched_weights(sensitivities, noise), coil_images)
