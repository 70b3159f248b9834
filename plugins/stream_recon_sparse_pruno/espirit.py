"""The ESPIRiT combiner (Uecker et al., MRM 71:990, 2014), with sensitivities from the null-space operator."""

from dataclasses import dataclass

import numpy as np
import scipy

from stream_recon import Array, Combiner, DataError, Reference, Training, warn
from stream_recon.numerics import apodised_images, map_blocks
from stream_recon_sparse_pruno.calibrator import SparsePrunoCalibrator
from stream_recon_sparse_pruno.modes import Modes, weakest_modes
from stream_recon_sparse_pruno.virtual_coils import mix

# The second mode counts fully below the first misfit, and not at all above the second.
_FOLDED, _NOT_FOLDED = 0.1, 0.3
_NEIGHBOURHOOD = 5
# A neighbourhood has lost signal if this share of its energy is gone, and that is this many times the usual loss.
_NOTABLE_LOSS = 0.2
_OVER_NOISE = 5.0
_NOTABLE_AREA = 0.002


@dataclass(frozen=True)
class Sensitivities:
    """`modes` (z, y, x) of the virtual coils that `to_virtual` makes and `to_coils` undoes."""

    modes: Modes
    to_virtual: Array
    to_coils: Array


def _energy(coil_images: Array) -> Array:
    return np.square(np.abs(coil_images), dtype=np.float64).sum(axis=0)


class Espirit(Combiner):
    """ESPIRiT: each pixel's sensitivities are the weakest mode of the reference's null-space operator.

    Where the object folds over itself a second mode is added in quadrature, and no pixel is masked. The phase that
    remains is relative to the reference's low-resolution phase.
    """

    name = "espirit"
    needs_reference = True

    def prepare(self, reference: Reference, shape: tuple[int, ...]) -> Sensitivities | None:
        if not reference.data.any():
            return None
        calibration = SparsePrunoCalibrator().calibrate(Training(reference, None))
        consistency, guide = calibration.consistency, mix(calibration.to_virtual, apodised_images(reference, shape))
        if consistency.volume != (shape[0] > 1):
            raise DataError("espirit needs a reference of several partitions for a 3D scan, and of one for a 2D scan")
        guide /= np.abs(guide).max()
        if consistency.volume:
            columns = range(shape[-1])
            planes = list(
                map_blocks(lambda x: weakest_modes(consistency.kernel_at(x, len(columns)), guide[..., x]), columns)
            )
        else:
            planes = [weakest_modes(consistency.kernels[0], guide[:, 0])]
        axis = -1 if consistency.volume else -3
        modes = Modes(
            np.stack([each.vectors for each in planes], axis), np.stack([each.misfits for each in planes], axis)
        )
        return Sensitivities(modes, calibration.to_virtual, calibration.to_coils)

    def combine(self, coil_images: Array, prepared: Sensitivities | None) -> Array:
        if prepared is None:
            if coil_images.any():
                raise DataError("the reference lines are all zero, so espirit has no sensitivities")
            return coil_images[0]
        virtual = mix(prepared.to_virtual, coil_images)
        images = prepared.modes.project(virtual)
        images[1:] *= np.clip((_NOT_FOLDED - prepared.modes.misfits[1:]) / (_NOT_FOLDED - _FOLDED), 0, 1)
        kept = prepared.modes.expand(images)
        _warn_of_lost_signal(_energy(virtual - kept), _energy(virtual))
        return (np.sqrt(_energy(mix(prepared.to_coils, kept))) * np.exp(1j * np.angle(images[0]))).astype(np.complex64)


def _warn_of_lost_signal(lost: Array, total: Array) -> None:
    """Noise is lost everywhere alike, so the median loss stands for it."""
    lost, total = (scipy.ndimage.uniform_filter(energy, _NEIGHBOURHOOD) for energy in (lost, total))
    floor = max(_OVER_NOISE * np.median(lost), 1e-3 * total.mean())
    if (area := np.mean((lost > _NOTABLE_LOSS * total) & (lost > floor))) > _NOTABLE_AREA:
        warn(f"the reference's sensitivities miss signal in {area:.1%} of the image, which is too dark there; use rss")
