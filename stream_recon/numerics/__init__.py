"""Numerical building blocks, public to plugins. SciPy's heavy parts load on first use."""

from stream_recon.numerics.aliasing import AliasedFrame
from stream_recon.numerics.coil_weights import coil_norm, matched_weights, normalised, reference_weights
from stream_recon.numerics.composite import CompositeKernel
from stream_recon.numerics.fourier import crop_fov, fft, ifft, image_norm, resize
from stream_recon.numerics.linalg import coil_covariance, gram, gram_of_blocks, whitening_matrix
from stream_recon.numerics.noise_level import noise_deviation
from stream_recon.numerics.once import computed_once
from stream_recon.numerics.planes import Plane, fill_by_planes, map_planes, planes_of, with_missing_from
from stream_recon.numerics.reference import apodised_images, dense_centre, make_reference
from stream_recon.numerics.sampling import (
    analyse_sampling,
    enclosed_lines,
    energy_by_nearest,
    kspace_from_array,
    live_coils,
)
from stream_recon.numerics.solvers import conjugate_gradient
from stream_recon.numerics.threads import core_count, map_blocks, single_threaded_blas
from stream_recon.numerics.wavelets import Wavelet
from stream_recon.numerics.windows import reference_slabs, slab_at, window_covariance

__all__ = [
    "AliasedFrame",
    "CompositeKernel",
    "Plane",
    "Wavelet",
    "analyse_sampling",
    "apodised_images",
    "coil_covariance",
    "coil_norm",
    "computed_once",
    "conjugate_gradient",
    "core_count",
    "crop_fov",
    "dense_centre",
    "enclosed_lines",
    "energy_by_nearest",
    "fft",
    "fill_by_planes",
    "gram",
    "gram_of_blocks",
    "ifft",
    "image_norm",
    "kspace_from_array",
    "live_coils",
    "make_reference",
    "map_blocks",
    "map_planes",
    "matched_weights",
    "noise_deviation",
    "normalised",
    "planes_of",
    "reference_slabs",
    "reference_weights",
    "resize",
    "single_threaded_blas",
    "slab_at",
    "whitening_matrix",
    "window_covariance",
    "with_missing_from",
]
