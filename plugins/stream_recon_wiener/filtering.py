"""Lee's locally adaptive Wiener filter, with one gain for all coils. Images are periodic."""

import numpy as np
import scipy

from stream_recon import Array, checkpoint


def local_mean(image: Array, window: int) -> Array:
    return scipy.ndimage.uniform_filter(image, [min(window, size) for size in image.shape], mode="wrap")


def local_variance(coil_images: Array, window: int) -> Array:
    """About the local mean, summed over the coils."""
    energy, mean_energy = np.zeros((2, *coil_images.shape[1:]))
    for image in coil_images:
        checkpoint()
        energy += np.square(np.abs(image), dtype=np.float64)
        mean_energy += np.square(np.abs(local_mean(image, window)), dtype=np.float64)
    return np.maximum(local_mean(energy, window) - mean_energy, 0)


def shrink_to_local_mean(coil_images: Array, variance: Array, noise: Array | float, window: int) -> None:
    """In place: keep the share 1 - `noise` / `variance` of each pixel's deviation from its local mean."""
    removed = np.divide(noise, variance, out=np.ones_like(variance), where=variance > noise).astype(np.float32)
    for image in coil_images:
        checkpoint()
        image -= removed * (image - local_mean(image, window))
