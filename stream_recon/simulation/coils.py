"""A receive array of circular loops: their fields by Biot and Savart's law, and their noise."""

import math

import numpy as np
import scipy

from stream_recon.model.arrays import Array

_ARRAY_RADIUS = 1.5
_RING_OFFSET = 0.55


def loop_field(points: Array, centre: Array, normal: Array, radius: float) -> Array:
    """B / (mu0 I) at `points` (..., 3): the closed form of the Biot-Savart integral."""
    offsets = points - centre
    height = offsets @ normal
    radial = offsets - height[..., np.newaxis] * normal
    rho = np.maximum(np.linalg.norm(radial, axis=-1), 1e-6)
    far, near = (radius + rho) ** 2 + height**2, (radius - rho) ** 2 + height**2
    first, second = scipy.special.ellipk(1 - near / far), scipy.special.ellipe(1 - near / far)
    common = 1 / (2 * np.pi * np.sqrt(far))
    axial = common * (first + second * (radius**2 - rho**2 - height**2) / near)
    outward = common * height / rho**2 * (second * (radius**2 + rho**2 + height**2) / near - first)
    return axial[..., np.newaxis] * normal + outward[..., np.newaxis] * radial


def _loop_centres(coils: int, rings: int) -> Array:
    """(coil, xyz) on a cylinder about z; neighbours alternate between the rings."""
    angles = 2 * np.pi * (np.arange(coils) + 0.3) / coils
    heights = _RING_OFFSET * np.linspace(-1, 1, rings)[np.arange(coils) % rings] if rings > 1 else np.zeros(coils)
    return np.stack([_ARRAY_RADIUS * np.cos(angles), _ARRAY_RADIUS * np.sin(angles), heights], axis=-1)


def sensitivities(coils: int, z: Array, y: Array, x: Array) -> Array:
    """Bx - i By of each loop at broadcastable coordinates; the root sum of squares is about 1 at the origin."""
    volume = z.size > 1
    rings = min(2, coils) if volume or coils > 16 else 1
    radius = min(_ARRAY_RADIUS * math.sin(math.pi / max(coils / rings, 2)), 0.7)
    points = np.stack(np.broadcast_arrays(x, y, z), axis=-1)
    maps = np.empty((coils, *points.shape[:-1]), np.complex64)
    at_origin = np.empty(coils)
    for coil, centre in enumerate(_loop_centres(coils, rings)):
        normal = -centre * (1, 1, 0) / _ARRAY_RADIUS
        field = loop_field(points, centre, normal, radius)
        maps[coil] = field[..., 0] - 1j * field[..., 1]
        at_origin[coil] = np.linalg.norm(loop_field(np.zeros((1, 3)), centre, normal, radius)[0, :2])
    return maps / np.float32(np.linalg.norm(at_origin))


def noise_mixing(coils: int, correlation: float, rng: np.random.Generator) -> Array:
    """M, such that M n has unequal variances that average 1 and neighbours correlated by `correlation`."""
    distances = abs(np.subtract.outer(np.arange(coils), np.arange(coils)))
    gains = rng.uniform(0.8, 1.2, coils) * np.exp(2j * np.pi * rng.random(coils))
    gains /= np.sqrt(np.mean(abs(gains) ** 2))
    return (gains[:, np.newaxis] * np.linalg.cholesky(correlation**distances)).astype(np.complex64)
