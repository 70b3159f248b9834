"""Maps of an image's noise, SNR and g-factor: what the analytic ones and those from replicas have in common."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Literal, get_args

import numpy as np

from stream_recon.graph.contracts import Combiner
from stream_recon.model.arrays import Array
from stream_recon.model.feedback import checkpoint
from stream_recon.model.messages import IMAGE_TYPES, Image, KSpace
from stream_recon.numerics.fourier import resize
from stream_recon.stages.image_grid import ImageGrid

MapName = Literal["g-factor", "SNR", "noise"]
MAP_NAMES: tuple[MapName, ...] = get_args(MapName)

_FIRST_SERIES = {"analytic": 3000, "replicas": 6000}
_SERIES_PER_MAP = 1000
_SERIES_NUMBERS = 1 << 16
_STEP = 3e-3
# They describe the image's grey levels, not the map's.
_NOT_INHERITED = ("Rescale", "Window", "GADGETRON_Window", "Metric.")


def combiner_weights(method: Combiner, coil_images: Array, prepared: Any) -> Array:
    """p (coil, z, y, x) such that a small change n of the coil images changes the magnitude by Re(sum p n).

    They are found by trial, so that any combiner serves.
    """
    images = coil_images.copy()
    magnitude = np.abs(method.combine(images, prepared))
    # Random signs, or a combiner that looks at neighbourhoods would take the change for signal.
    signs = np.random.default_rng(0).choice(np.array([-1, 1], np.float32), magnitude.shape)
    step = np.float32(_STEP) * np.abs(images).max(axis=0) * signs
    weights = np.zeros_like(images)
    for coil, image in enumerate(coil_images):
        checkpoint(coil, len(images))
        for direction in (1, 1j):
            images[coil] = image + direction * step
            weights[coil] += _ratio(np.abs(method.combine(images, prepared)) - magnitude, step) / direction
        images[coil] = image
    return weights


def noise_power(weights: Array, covariance: Array) -> Array:
    """E |sum p n|^2 for each pixel's weights p (coil, ...), under noise n of that covariance."""
    scale = float(covariance.diagonal().real.max()) or 1.0
    mixed = np.tensordot((covariance / scale).astype(np.complex64), weights.conj(), 1)
    return scale * np.einsum("c...,c...->...", weights, mixed).real.clip(0).astype(np.float64)


def image_noise(kspace: KSpace, power: Array) -> Array:
    """The deviation of the delivered magnitude, from the noise `power` of its pixels summed over the lines."""
    grid = ImageGrid.of(kspace)
    share = grid.readout_share(kspace) / np.prod(grid.transform[:2])
    return grid.scale(kspace) * np.sqrt(resize(power, grid.final) * share / 2)


def ideal_noise(kspace: KSpace, weights: Array, covariance: Array) -> Array:
    """The deviation at a g-factor of 1: that of a fully sampled scan, times the root of the effective acceleration."""
    grid = ImageGrid.of(kspace)
    lines = resize(kspace.sampling.region, grid.transform[:2]).sum()
    return image_noise(kspace, noise_power(weights, covariance) * lines * grid.acceleration(kspace))


def _ratio(values: Array, divisor: Array) -> Array:
    return np.divide(values, divisor, out=np.zeros(values.shape, np.float32), where=divisor != 0)


def map_images(
    image: Image, names: Iterable[MapName], noise: Array, ideal: Array | None, method: str, estimated: bool
) -> list[Image]:
    """The maps of a magnitude `image` whose pixels have the deviation `noise`. The g-factor needs the `ideal` one."""
    noise = noise.reshape(image.data.shape)
    values = {"noise": noise, "SNR": _ratio(image.data, noise)}
    if ideal is not None:
        values["g-factor"] = _ratio(noise, ideal.reshape(noise.shape))
    meta = {key: value for key, value in image.meta.items() if not key.startswith(_NOT_INHERITED)}
    meta |= {"MapMethod": method, "NoiseSource": "estimated" if estimated else "noise scan"}
    maps = []
    for name in (name for name in names if name in values):
        own = {**meta, "Map": name, **({} if name == "noise" else {"Units": name})}
        shown = replace(image, data=values[name].astype(np.float32), meta=own, label=f"{image.label} {name}")
        series = (image.series + _FIRST_SERIES[method] + _SERIES_PER_MAP * MAP_NAMES.index(name)) % _SERIES_NUMBERS
        maps.append(shown.with_header(image_series_index=series, image_type=IMAGE_TYPES["magnitude"]))
    return maps
