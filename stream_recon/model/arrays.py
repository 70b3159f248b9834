"""The one axis order: (coil, kz, ky, kx) for k-space and (coil, z, y, x) for images. A 2D scan has one kz."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stream_recon.model.errors import DataError

Array: TypeAlias = NDArray[Any]
Shape: TypeAlias = tuple[int, ...]

SPATIAL_AXES = (-3, -2, -1)


def as_coil_array(values: ArrayLike, what: str = "k-space") -> Array:
    """Complex64 (coil, kz, ky, kx) from that or from (coil, ky, kx)."""
    array = np.asarray(values)
    if array.ndim not in (3, 4) or array.size == 0:
        raise DataError(f"{what} must have the axes (coil, ky, kx) or (coil, kz, ky, kx), not the shape {array.shape}")
    if array.dtype.kind not in "iufc":
        raise DataError(f"{what} must hold numbers, not {array.dtype}")
    with np.errstate(over="ignore"):
        array = array.astype(np.complex64, copy=False)
    if not np.isfinite(array).all():
        raise DataError(f"{what} holds NaN or infinite samples")
    return array[:, np.newaxis] if array.ndim == 3 else array


def read_only(array: Array) -> Array:
    """A view that cannot be written to, so that one array can be shared by branches and frames."""
    view = array.view()
    view.flags.writeable = False
    return view
