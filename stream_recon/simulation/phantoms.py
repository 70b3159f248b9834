"""Objects to scan, as sums of ellipsoids in a field of view that runs from -1 to 1."""

from typing import Literal, NamedTuple

import numpy as np

from stream_recon.model.arrays import Array

PhantomName = Literal["asymmetric", "shepp-logan"]


class _Ellipsoid(NamedTuple):
    value: float
    radii: tuple[float, float, float]
    centre: tuple[float, float, float]
    degrees: float = 0.0


# Triples are (x, y, z), with y upwards. Shepp and Logan's figure with Toft's contrast; the depths are chosen so that
# the plane z = 0 is the 2D phantom.
_SHEPP_LOGAN = (
    _Ellipsoid(1.0, (0.69, 0.92, 0.81), (0, 0, 0)),
    _Ellipsoid(-0.8, (0.6624, 0.874, 0.78), (0, -0.0184, 0)),
    _Ellipsoid(-0.2, (0.11, 0.31, 0.22), (0.22, 0, 0), -18),
    _Ellipsoid(-0.2, (0.16, 0.41, 0.28), (-0.22, 0, 0), 18),
    _Ellipsoid(0.1, (0.21, 0.25, 0.41), (0, 0.35, 0)),
    _Ellipsoid(0.1, (0.046, 0.046, 0.05), (0, 0.1, 0)),
    _Ellipsoid(0.1, (0.046, 0.046, 0.05), (0, -0.1, 0)),
    _Ellipsoid(0.1, (0.046, 0.023, 0.05), (-0.08, -0.605, 0)),
    _Ellipsoid(0.1, (0.023, 0.023, 0.02), (0, -0.606, 0)),
    _Ellipsoid(0.1, (0.023, 0.046, 0.02), (0.06, -0.605, 0)),
)
# No flip or transposition maps this one onto itself, so a wrong orientation shows.
_ASYMMETRIC = (
    _Ellipsoid(0.5, (0.72, 0.86, 0.85), (0.03, -0.02, 0), 10),
    _Ellipsoid(0.5, (0.17, 0.17, 0.45), (-0.28, 0.45, 0.15)),
    _Ellipsoid(-0.35, (0.1, 0.32, 0.5), (0.36, 0.18, -0.15), 20),
    _Ellipsoid(0.3, (0.36, 0.06, 0.4), (0.1, -0.55, 0.1), 12),
    _Ellipsoid(0.1, (0.14, 0.14, 0.3), (-0.05, 0.05, -0.1)),
    *(_Ellipsoid(0.35, (r, r, 0.3), (-0.48 + 0.16 * n, -0.25, 0)) for n, r in enumerate((0.06, 0.045, 0.03, 0.02))),
)
_PHANTOMS = {"asymmetric": _ASYMMETRIC, "shepp-logan": _SHEPP_LOGAN}


def phantom(name: PhantomName, z: Array, y: Array, x: Array) -> Array:
    """Its value at broadcastable coordinates, y running down the rows."""
    image = np.zeros(np.broadcast_shapes(z.shape, y.shape, x.shape), np.float32)
    for value, (rx, ry, rz), (cx, cy, cz), degrees in _PHANTOMS[name]:
        cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
        along, across = (x - cx) * cos + (-y - cy) * sin, (-y - cy) * cos - (x - cx) * sin
        image[(along / rx) ** 2 + (across / ry) ** 2 + ((z - cz) / rz) ** 2 <= 1] += value
    return np.maximum(image, 0)
