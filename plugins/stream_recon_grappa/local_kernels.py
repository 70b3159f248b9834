"""GRAPPA for any Cartesian pattern: a kernel for each arrangement of acquired lines about missing ones."""

import contextvars
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stream_recon import Array, DataError, KSpace, Reference, Sampling, checkpoint, record, warn
from stream_recon.numerics import enclosed_lines, energy_by_nearest, live_coils, map_blocks, noise_deviation
from stream_recon_grappa.fit import Fit
from stream_recon_grappa.kernel import GrappaKernel, anchor_blocks
from stream_recon_grappa.layout import lay_out, outer_acceleration
from stream_recon_grappa.neighbourhoods import LocalPattern
from stream_recon_grappa.sizing import KernelSize, check_coils

_POOR_SHARE = 0.1
# No kernel across a wide gap is exact. Without this much ridge it learns a noise-free reference by heart.
_MODEL_ERROR = 1e-3
_NOISE_WEIGHT = 0.5


@dataclass(frozen=True, eq=False)
class LocalKernels(GrappaKernel):
    """The calibration for irregular sampling. Which kernels are needed shows only with a frame's mask.

    So it keeps the `reference` and the calibrator's `solve`. The inherited fields are the kernel of a lone missing
    line, and the report is that kernel's.
    """

    reference: Reference
    solve: Callable[[Fit], Array]
    size: KernelSize | None
    balance: float
    beyond_coils: bool

    def fill(self, kspace: KSpace) -> Array:
        sampling, coils = kspace.sampling, len(kspace.data)
        if coils != len(self.reference.data):
            raise DataError(f"the kernels were made for {len(self.reference.data)} coils, but the data have {coils}")
        check_coils(live_coils(self.reference.data), round(outer_acceleration(sampling)), self.beyond_coils)
        layout = lay_out(sampling, self.reference, self.size, self.balance)
        energy = sum(np.square(np.abs(coil[..., sampling.readout]), dtype=np.float64) for coil in kspace.data) / coils
        typical_energy = np.median(energy, axis=-1)
        noise = 2 * noise_deviation(kspace) ** 2
        filled = kspace.data.copy()
        expected = energy_by_nearest(kspace.data, sampling)
        errors = np.full(sampling.mask.shape, np.nan)

        def fill(pattern: LocalPattern) -> None:
            stencil, fit = pattern.stencil, layout.fit(pattern.stencil)
            # A kernel is fitted at the bright centre, but it is known here how dim its own sources are.
            signal = max(np.median(typical_energy[pattern.lines(stencil.sources)]), noise)
            share = _MODEL_ERROR + (_NOISE_WEIGHT * noise / signal if noise else 0)
            fit.local, fit.noise_floor = True, share * fit.gram.trace().real / fit.unknowns
            # Outside the run's context, or each of a thousand kernels would record its parameters.
            weights = contextvars.Context().run(self.solve, fit)
            targets = pattern.lines(stencil.targets)
            errors[targets] = _error_energy(fit, weights, expected[targets], noise)
            weights = np.asarray(weights, np.complex64)
            for anchors in anchor_blocks(pattern.anchors, sampling.readout):
                predicted = weights.T @ stencil.gather(kspace.data, anchors, sampling.readout)
                kz, ky = LocalPattern(stencil, anchors).lines(stencil.targets)
                filled[:, kz, ky, sampling.readout] = predicted.reshape(len(kz), coils, len(anchors), -1).swapaxes(0, 1)

        for done, _ in enumerate(map_blocks(fill, layout.patterns), 1):
            checkpoint(done, len(layout.patterns))
        record(kernels=len(layout.patterns))
        _report_losses(sampling, expected, errors)
        return filled


def _error_energy(fit: Fit, weights: Array, expected: Array, noise: float) -> Array:
    """A kernel fails by missing the signal or, if it fits the reference all too well, by amplifying what is not."""
    gain = np.vdot(weights, weights).real / weights.shape[1]
    return np.maximum(fit.residual(weights) ** 2 * expected, gain * np.maximum(noise, _MODEL_ERROR * expected))


def _report_losses(sampling: Sampling, expected: Array, errors: Array) -> None:
    """`expected` is each line's energy, judged by the nearest acquired one. `errors` is NaN where no kernel reached."""
    lost = np.where(np.isnan(errors), expected, errors)[sampling.missing].sum()
    share = math.sqrt(lost / expected.sum()) if lost else 0.0
    unfilled = int(np.isnan(errors[sampling.missing & enclosed_lines(sampling.mask)]).sum())
    record(unfilled_lines=unfilled, estimated_error=share)
    advice = "narrower gaps, more reference lines or more regularisation would help"
    if unfilled:
        warn(f"{unfilled} lines lie in gaps too wide for a GRAPPA kernel, so aliasing or blur may remain; {advice}")
    if share > _POOR_SHARE:
        warn(f"the GRAPPA kernels leave an error of about {share:.0%}, so the image is aliased or noisy; {advice}")
