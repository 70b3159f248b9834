"""The noise of an image, worked out from the reconstructor's kernel and the combiner's weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stream_recon.graph.contracts import Combiner, Reconstructor, Stage
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError, PipelineError
from stream_recon.model.messages import KSpace
from stream_recon.numerics.fourier import resize
from stream_recon.numerics.noise_level import noise_deviation
from stream_recon.stages.calibrate import Calibrate, is_blank
from stream_recon.stages.choose import Choose
from stream_recon.stages.image_grid import ImageGrid
from stream_recon.stages.maps import combiner_weights, ideal_noise, image_noise, noise_power
from stream_recon.stages.partial_fourier import PartialFourier
from stream_recon.stages.reconstruct import Reconstruct

_ADVICE = "replicas give maps for any pipeline: run --replicas 16, or noise_maps() in Python"


def check_chain(upstream: Mapping[str, Stage]) -> None:
    """Nothing but the reconstructor may shape the noise on its way to the combiner."""
    stages = list(upstream.items())
    last = max((n for n, (_, stage) in enumerate(stages) if isinstance(stage, Reconstruct)), default=0)
    for name, stage in stages[:last]:
        if KSpace in stage.makes and not isinstance(stage, Reconstruct | Calibrate | Choose | PartialFourier):
            raise PipelineError(f"analytic maps cannot follow the noise through '{name}'; {_ADVICE}")


def reconstructor_of(kspace: KSpace, upstream: Mapping[str, Stage]) -> Reconstructor | None:
    return next((s.method for s in upstream.values() if isinstance(s, Reconstruct) and s.works_on(kspace)), None)


def analytic_noise(
    kspace: KSpace, reconstructor: Reconstructor | None, combiner: Combiner, prepared: Any
) -> tuple[Array, Array]:
    """The deviation of each pixel of the magnitude, and what it would be at a g-factor of 1."""
    grid = ImageGrid.of(kspace)
    if is_blank(kspace):
        return np.zeros(grid.final), np.zeros(grid.final)
    if (fill := kspace.meta.get("PartialFourier", "zero-fill")) != "zero-fill":
        raise DataError(f"there are no analytic maps after partial Fourier by {fill}; {_ADVICE}")
    white = np.diag(kspace.data.any(axis=(1, 2, 3)) * 2 * noise_deviation(kspace) ** 2)
    covariance = kspace.noise.covariance if kspace.noise else white
    weights = combiner_weights(combiner, grid.coil_images(kspace), prepared)
    if not kspace.filled:
        power = noise_power(weights, covariance) * resize(kspace.mask, grid.transform[:2]).sum()
    elif reconstructor and (paths := reconstructor.noise_paths(kspace, kspace.calibration, weights)) is not None:
        power = sum(noise_power(path, covariance) for path in paths)
    else:
        by = f" by '{reconstructor.name}'" if reconstructor else ""
        raise DataError(f"there are no analytic maps for a frame that is {kspace.sampling} and filled{by}; {_ADVICE}")
    return image_noise(kspace, power), ideal_noise(kspace, weights, covariance)
