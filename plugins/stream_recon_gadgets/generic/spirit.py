"""SPIRiT with Gadgetron's kernel, scale and stopping rule, on all of which its images depend."""

from collections.abc import Callable, Iterator
from typing import ClassVar

import numpy as np
from pydantic import Field

from stream_recon import Array, Message, Output, Reference, Waveform, checkpoint
from stream_recon.numerics import fft, ifft, map_blocks
from stream_recon_gadgets.core.moments import ridge_solution
from stream_recon_gadgets.generic.fitting import normal_equations
from stream_recon_gadgets.generic.frames import Frames, Group, Index
from stream_recon_gadgets.generic.reconstruction import Reconstruction, images_by_group, weighted_image
from stream_recon_gadgets.generic.reuse import Calibrations
from stream_recon_grappa import Stencil
from stream_recon_grappa.unmixing import ImageKernel

_ITERATIONS = {1: 50, 2: 50, 3: 60, 4: 100, 5: 120}
_MOST_ITERATIONS = 150
_TOLERANCE = 0.0015
_RIDGE, _RIDGE_FOR_PARTITIONS = 0.005, 0.01
_PLANE_AXES = (0, 1)


class CartesianSpirit(Reconstruction):
    """Find the missing samples that a kernel fitted to the reference reproduces best. Acquired samples are kept."""

    name = "GenericReconCartesianSpiritGadget"
    inert_properties: ClassVar[frozenset[str]] = Reconstruction.inert_properties | {"spirit_print_iter"}

    spirit_kSize_RO: int = Field(7, ge=2, le=31, description="Samples of the kernel; an even number grows by one.")
    spirit_kSize_E1: int = Field(7, ge=2, le=31, description="Lines of the kernel.")
    spirit_kSize_E2: int = Field(5, ge=1, le=31, description="Partitions of the kernel, in 3D.")
    spirit_reg_lamda: float = Field(
        0, ge=0, description="The ridge of the fit. 0: 0.005, or 0.01 if kz is accelerated."
    )
    spirit_calib_over_determine_ratio: float = Field(45, description="In 3D, use at most this many fits an unknown.")
    spirit_iter_max: int = Field(0, ge=0, le=100000, description="The most steps. 0: from 50 to 150, rising with R.")
    spirit_iter_thres: float = Field(0, ge=0, description=f"LSQR's tolerance. 0: {_TOLERANCE}.")

    def reconstruct(
        self, frames: Frames, calibrations: Calibrations, waveforms: tuple[Waveform, ...]
    ) -> Iterator[Output]:
        yield self._context.jobs.submit(self._worker._array, frames, calibrations, waveforms)

    def _array(self, frames: Frames, calibrations: Calibrations, waveforms: tuple[Waveform, ...]) -> Message:
        scale = np.float32(frames.noise_scale(lattice_only=False)[0])
        acceleration = frames.stated_lattice().acceleration
        steps = self.spirit_iter_max or _ITERATIONS.get(acceleration, _MOST_ITERATIONS)

        def prepare(group: Group) -> Callable[[Index], Array]:
            key, reference = (group.index, frames.shape), frames.dense_reference(group)
            weights = calibrations.get(key, lambda: self.combination(frames, reference))
            due = {
                frame
                for frame in group.frames
                if frames.sampling(frame).kind != "full" or (acceleration > 1 and not frames.lines[frame].all())
            }
            kernel = calibrations.get((*key, "kernel"), lambda: self._kernel(frames, reference)) if due else None

            def image_of(frame: Index) -> Array:
                data = frames.buffer.lines.frame(frame)
                if kernel and frame in due:
                    data = _filled(data, frames.lines[frame], kernel, steps, self.spirit_iter_thres or _TOLERANCE)
                return weighted_image(data, weights) * scale

            return image_of

        return self.image_array(self.labels(frames), frames.space, images_by_group(frames, prepare), waveforms)

    def _kernel(self, frames: Frames, reference: Reference) -> ImageKernel:
        """G - I, where G predicts a sample from the other positions of its window, in all coils."""
        size = np.array([self.spirit_kSize_E2 if frames.shape[0] > 1 else 1, self.spirit_kSize_E1]) | 1
        stencil = Stencil(np.argwhere(np.ones(size)) - size // 2, np.zeros((1, 2), int), self.spirit_kSize_RO | 1)
        coils = len(reference.data)
        others = np.arange(stencil.unknowns(coils)) // coils != stencil.unknowns(1) // 2
        gram, cross = normal_equations(reference, stencil, self.spirit_calib_over_determine_ratio * others.mean())
        ridge = self.spirit_reg_lamda or (_RIDGE_FOR_PARTITIONS if frames.encoding.acceleration[0] > 1 else _RIDGE)
        weights = np.empty(cross.shape, np.complex64)
        weights[others] = ridge_solution(gram[np.ix_(others, others)], cross[others], ridge)
        weights[~others] = -np.eye(coils)
        return ImageKernel(stencil, weights, frames.shape)


def _filled(data: Array, lines: Array, kernel: ImageKernel, steps: int, tolerance: float) -> Array:
    """A 2D frame is one problem. A volume, transformed along its readout, is one at each x."""
    coils, nz, ny, nx = data.shape
    rows = kernel.of_rows(*np.divmod(np.arange(nz * ny), ny)).swapaxes(1, 2).reshape(nz * ny, -1, coils**2)
    if nz == 1:
        plane = np.moveaxis(data[:, 0], 0, -1)
        solved = _solve(kernel.along_readout @ rows, plane, np.logical_not(plane.any(axis=-1)), steps, tolerance)
        return np.moveaxis(solved, -1, 0)[:, np.newaxis]
    hybrid = np.moveaxis(ifft(data, (-1,)), 0, -1)

    def solve_at(x: int) -> None:
        hybrid[:, :, x] = _solve(kernel.along_readout[x] @ rows, hybrid[:, :, x], ~lines, steps, tolerance)

    for x, _ in enumerate(map_blocks(solve_at, range(nx))):
        checkpoint(x + 1, nx)
    return fft(np.moveaxis(hybrid, -1, 0), (-1,))


def _solve(matrices: Array, plane: Array, missing: Array, steps: int, tolerance: float) -> Array:
    """Conjugate gradients on the normal equations take LSQR's steps at half its cost, and stop where it would.

    `plane` is (a, b, coil), and `matrices` has (source coil, target coil) for each of its pixels.
    """
    peak = np.abs(plane).max()
    if not peak:
        return plane
    matrices = matrices.reshape(*plane.shape, -1)
    normal = matrices @ matrices.conj().swapaxes(-1, -2)

    def operator(kspace: Array) -> Array:
        return fft((ifft(kspace, _PLANE_AXES)[..., np.newaxis, :] @ normal)[..., 0, :], _PLANE_AXES)

    solution, unknown = plane / peak, missing[..., np.newaxis]
    pull = operator(solution)
    misfit = first_misfit = _inner(solution, pull)
    gradient = -pull * unknown
    direction, slope, trace, carried = gradient.copy(), _inner(gradient, gradient), 0.0, 0.0
    for _ in range(steps):
        checkpoint()
        change = operator(direction) * unknown
        curvature = _inner(direction, change)
        if slope <= 0 or curvature <= 0:
            break
        # The trace of the Lanczos matrix is LSQR's estimate of the operator's squared norm.
        trace += curvature / slope + carried
        if slope <= tolerance**2 * trace * misfit or misfit <= tolerance**2 * first_misfit:
            break
        length = slope / curvature
        solution += length * direction
        gradient -= length * change
        misfit -= length * slope
        previous, slope = slope, _inner(gradient, gradient)
        direction = gradient + slope / previous * direction
        carried = slope / previous / length
    return solution * peak


def _inner(left: Array, right: Array) -> float:
    return float(np.vdot(left, right).real)
