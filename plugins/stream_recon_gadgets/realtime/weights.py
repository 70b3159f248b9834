"""Unmixing weights from the latest copy of each line of a slice."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from pydantic import Field

from stream_recon import Array, Context, DataError, GadgetProperties, Lattice, Message, Output, Stage
from stream_recon.numerics import ifft
from stream_recon_combiners import inati_maps
from stream_recon_gadgets.core.moments import plain_moments, ridge_solution
from stream_recon_gadgets.realtime.slices import Slice
from stream_recon_grappa import GrappaKernel, Stencil
from stream_recon_grappa.unmixing import unmixing_weights

_MIN_CALIBRATION_LINES = 9
# A separate reference that is this far from the imaging lines would spoil the fit if they were mixed.
_OTHER_CONTRAST = 0.1
_ORIENTATION = ("position", "read_dir", "phase_dir", "slice_dir")


@dataclass(frozen=True, eq=False)
class UnmixingWeights(Message):
    """One follows each frame that has an image. `data` is (coil, 1, y, x), or None if nothing new was fitted."""

    data: Array | None
    slice: int
    acceleration: int


@dataclass
class _History:
    """What has been seen of a slice since its `setting`, the orientation and the coils, last changed."""

    setting: tuple[object, ...]
    kspace: Array
    sampled: Array
    from_reference: Array
    fitted: Array | None = None
    fitted_for: tuple[int, slice] | None = None

    def add(self, frame: Slice, wanted: Array, as_reference: bool = False) -> None:
        frame.write(self.kspace, wanted)
        self.sampled[frame.rows[wanted]], self.from_reference[frame.rows[wanted]] = True, as_reference

    def contradicts(self, frame: Slice) -> bool:
        """Whether the frame's imaging lines have another contrast than the reference lines that they would replace."""
        overlap = frame.imaging & self.from_reference[frame.rows]
        reference = self.kspace[:, 0, frame.rows[overlap]].swapaxes(0, 1)
        return bool(np.linalg.norm(frame.lines[overlap] - reference) > _OTHER_CONTRAST * np.linalg.norm(reference))

    def has_drifted(self, share: float) -> bool:
        """Whether `kspace` is at least this far from the copy that the weights were fitted to."""
        if self.fitted is None:
            return True
        return bool(np.linalg.norm(self.kspace - self.fitted) >= share * np.linalg.norm(self.kspace))


def _gap_free_block(sampled: Array, centre: int) -> slice:
    gaps = np.flatnonzero(~sampled)
    return slice(gaps[gaps <= centre].max(initial=-1) + 1, gaps[gaps >= centre].min(initial=len(sampled)))


class WeightsCalculator(Stage, GadgetProperties):
    """Fit a GRAPPA kernel and coil maps to the latest copy of every line of a slice, and again as those change."""

    name = "cpuWeightsCalculator"
    takes = (Slice,)
    makes = (UnmixingWeights,)

    coil_map_estimation_ks: int = Field(5, ge=1, le=63, description="The side of the patch for the coil maps.")
    coil_map_estimation_power: int = Field(3, ge=0, le=1000, description="Power iterations for the coil maps.")
    block_size_lines: int = Field(4, ge=1, le=31, description="Acquired lines that the kernel spans.")
    block_size_samples: int = Field(5, ge=1, le=31, description="Samples that the kernel spans, made odd.")
    convolution_kernel_threshold: float = Field(5e-4, ge=0, description="The ridge, relative to the mean eigenvalue.")
    refit_change: float = Field(
        0.05,
        ge=0,
        description="Fit again once the slice's k-space has changed by this share; 0 is after every frame. "
        "Gadgetron lacks this property, and fits again whenever it has time.",
    )

    def start(self, context: Context) -> None:
        self._worker = self.model_copy()
        self._jobs, self._header = context.jobs, context.header
        self._histories: dict[int, _History] = {}

    def process(self, message: Slice) -> Iterator[Output]:
        history = self._updated_history(message)
        if not message.imaging.any():
            return
        number, acceleration = message.number, message.acceleration
        block, stencil = _gap_free_block(history.sampled, message.centre_row), self._stencil(acceleration)
        enough = stencil is None or block.stop - block.start >= max(_MIN_CALIBRATION_LINES, stencil.span[1])
        if enough and (history.fitted_for != (acceleration, block) or history.has_drifted(self.refit_change)):
            history.fitted, history.fitted_for = history.kspace.copy(), (acceleration, block)
            weights = self._jobs.submit(self._worker._weights, history.fitted, block, stencil)
            yield weights.then(lambda data: UnmixingWeights(data, number, acceleration))
        else:
            yield UnmixingWeights(None, number, acceleration)

    def _updated_history(self, frame: Slice) -> _History:
        setting = (frame.lines.shape[1], *(frame.headers[name][-1].tolist() for name in _ORIENTATION))
        history = self._histories.get(frame.number)
        if history is None or history.setting != setting:
            history = _History(setting, frame.empty_kspace(), *np.zeros((2, frame.height), bool))
            self._histories[frame.number] = history
        separate = self._header.encoding(0).calibration_mode in ("separate", "external")
        reference = ~frame.imaging & separate
        history.add(frame, reference, as_reference=True)
        if not history.contradicts(frame):
            history.add(frame, ~reference)
        return history

    def _stencil(self, acceleration: int) -> Stencil | None:
        if acceleration == 1:
            return None
        steps = np.arange(self.block_size_lines) - (self.block_size_lines - 1) // 2
        sources, targets = np.outer(steps, (0, acceleration)), np.outer(range(1, acceleration), (0, 1))
        return Stencil(sources, targets, self.block_size_samples | 1)

    def _weights(self, kspace: Array, block: slice, stencil: Stencil | None) -> Array:
        patch = (1, self.coil_map_estimation_ks, self.coil_map_estimation_ks)
        combination = inati_maps(ifft(kspace), patch, self.coil_map_estimation_power).conj()
        if stencil is None:
            return combination
        acs = kspace[:, :, block]
        if not acs.any() or acs.shape[-1] < stencil.width:
            raise DataError("the calibration lines are all zero, or shorter than the kernel")
        moments = plain_moments(acs / np.abs(acs).max(), stencil)
        taps = ridge_solution(*moments, self.convolution_kernel_threshold)
        return unmixing_weights(GrappaKernel(Lattice(len(stencil.targets) + 1), stencil, taps), combination)
