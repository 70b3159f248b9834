"""A kernel as a shift operator: repeated until it is back on the lattice, it must reproduce the acquired data."""

import itertools

import numpy as np
import scipy

from stream_recon import Array, DataError, KSpace, checkpoint
from stream_recon.numerics import gram
from stream_recon_grappa import Stencil
from stream_recon_sparse.half_quadratic import with_ridge
from stream_recon_sparse.images import normalised

_WINDOW_SAMPLES = 4096
_DAMPING_RIDGES = (1e-5, 1e-4, 1e-3, 1e-2, 1e-1)
# Keeps empty stretches of a noise-free frame from taking all the weight.
_ENERGY_FLOOR = 1e-6


class Window:
    """The lattice's samples about the centre of k-space, as `values` (sample, coil), and how they neighbour.

    Samples are numbered from 1; number 0 stands for all outside the window, and is zero.
    """

    def __init__(self, kspace: KSpace, stencil: Stencil, balance: float) -> None:
        sampling, shape = kspace.sampling, kspace.data.shape[1:]
        assert sampling.lattice is not None
        self._lattice = lattice = sampling.lattice
        lines = np.argwhere(sampling.mask)
        lines = lines[lattice.coset(*lines.T) == sampling.coset]
        columns = np.arange(shape[-1])[sampling.readout]
        # Measured in kernel spans, so that the kernel fits equally well along each axis.
        line_distance = (np.abs(lines - np.array(shape[:2]) // 2) / stencil.span[:2]).max(axis=1)
        distance = np.maximum.outer(line_distance, np.abs(columns - shape[-1] // 2) / stencil.width)
        reach = np.sort(distance, axis=None)[:_WINDOW_SAMPLES][-1]
        line, column = np.nonzero(distance <= reach)
        self._lines, columns = lines[np.unique(line)], columns[np.unique(column)]
        self._columns = slice(columns[0], columns[-1] + 1)
        kz, ky = self._lines.T
        self._numbers = np.zeros((1, *shape), np.int32)
        self._numbers[0, kz, ky, self._columns] = np.arange(1, len(line) + 1).reshape(len(kz), -1)
        values = normalised(kspace.data[:, kz, ky, self._columns]).reshape(len(kspace.data), -1).T
        self.values = np.pad(values, ((1, 0), (0, 0)))
        self._sources = self._look_up(stencil)
        self._readers = np.zeros_like(self._sources)
        self._readers[self._sources, np.arange(self._sources.shape[1])] = np.arange(len(self.values))[:, np.newaxis]
        self._readers[0] = 0
        energy = np.square(np.abs(self.sources_of(self.values))).mean(axis=1, keepdims=True)
        self.row_weights = np.maximum(energy, _ENERGY_FLOOR) ** -balance

    def _look_up(self, stencil: Stencil) -> Array:
        return np.pad(stencil.gather(self._numbers, self._lines, self._columns).T, ((1, 0), (0, 0)))

    def sources_of(self, values: Array) -> Array:
        """(sample, unknown)"""
        return np.take(values, self._sources, axis=0).reshape(len(values), -1)

    def spread(self, values: Array, weights: Array) -> Array:
        """The adjoint of `sources_of(values) @ weights`."""
        coils = weights.shape[1]
        mirrored = weights.reshape(-1, coils, coils).conj().swapaxes(1, 2).reshape(-1, coils)
        return np.take(values, self._readers, axis=0).reshape(len(values), -1) @ mirrored

    def round_trip(self, offset: Array) -> tuple[int, Array]:
        """How many shifts by `offset` lead back to the lattice, and each sample's number there.

        The number is 0 where the kernel overhangs the window at either end of the trip.
        """
        repeats = next(n for n in itertools.count(1) if self._lattice.coset(*(n * offset)) == 0)
        arrival = repeats * offset[np.newaxis]
        numbers = self._look_up(Stencil(arrival, arrival, width=1))[:, 0]
        inside = self._sources.min(axis=1) > 0
        numbers *= inside & inside[numbers]
        if not self.values[numbers].any():
            raise DataError(
                f"the frame is too small or too empty to apply this kernel {repeats} times in a row; "
                "use a smaller kernel, or the calibrator 'tikhonov'"
            )
        return repeats, numbers


class ShiftFit:
    """For one target, minimises (W - start)^H curvature (W - start) + strength * `trip_error`.

    With the ridge solution as `start`, the first term is the ridge fit's objective less its minimum.
    """

    def __init__(self, window: Window, curvature: Array, strength: float) -> None:
        self._window, self._curvature, self._strength = window, curvature, strength
        rows = window.sources_of(window.values).T * np.sqrt(window.row_weights.T)
        energy = float((window.row_weights * np.square(np.abs(window.values))).sum())
        # In these coordinates the objective is close to a sphere, which L-BFGS needs to converge in few steps.
        self._whitener = np.linalg.inv(np.linalg.cholesky(curvature + strength / energy * gram(rows).conj())).conj().T
        self._dampings = [np.linalg.solve(with_ridge(curvature, share), curvature) for share in _DAMPING_RIDGES]

    def trip_error(self, weights: Array, repeats: int, arrivals: Array) -> tuple[float, Array]:
        """The squared relative error, and its derivative by the conjugate of `weights`."""
        window, weights = self._window, weights.astype(np.complex64)
        values, sources = window.values, []
        for _ in range(repeats):
            sources.append(window.sources_of(values))
            values = sources[-1] @ weights
        goal = window.values[arrivals]
        row_weights = window.row_weights * (arrivals > 0)[:, np.newaxis]
        row_weights /= (row_weights * np.square(np.abs(goal))).sum()
        miss = values - goal
        back = row_weights * miss
        error, slope = float(np.vdot(miss.astype(np.complex128), back).real), back.conj().T @ sources.pop()
        while sources:
            back = window.spread(back, weights)
            slope += back.conj().T @ sources.pop()
        return error, slope.conj().T

    def minimise(self, offset: Array, start: Array, iterations: int) -> Array:
        trip, unit = self._window.round_trip(offset), np.sqrt(self._strength) * self._whitener

        def objective(weights: Array) -> tuple[float, Array]:
            checkpoint()
            pull = self._curvature @ (weights - start) / self._strength
            error, slope = self.trip_error(weights, *trip)
            return float(np.vdot(weights - start, pull).real) + error, pull + slope

        # The powers of a kernel that amplifies noise explode, and descent from there crawls: damp it while that helps.
        first, lowest = start, objective(start)[0]
        for damping in self._dampings:
            damped = damping @ start
            if (value := objective(damped)[0]) > lowest:
                break
            first, lowest = damped, value

        def weights_at(point: Array) -> Array:
            return first + unit @ point.view(np.complex128).reshape(start.shape)

        def whitened(point: Array) -> tuple[float, Array]:
            value, slope = objective(weights_at(point))
            return value, 2 * (unit.conj().T @ slope).view(np.float64).ravel()

        options = {"maxiter": iterations, "ftol": 0, "gtol": 0}
        return weights_at(
            scipy.optimize.minimize(whitened, np.zeros(2 * start.size), method="L-BFGS-B", jac=True, options=options).x
        )
