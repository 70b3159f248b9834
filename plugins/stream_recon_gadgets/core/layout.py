"""Where a readout lies in a buffer: its row, its partition and its samples."""

from dataclasses import dataclass

import numpy as np

from stream_recon import SAMPLING_DESCRIPTION, Array, DataError, Encoding, Limit

_COUNTERS = {"ky": "kspace_encode_step_1", "kz": "kspace_encode_step_2"}
_ON_A_GRID = ("cartesian", "epi")


@dataclass(frozen=True)
class Axis:
    """A phase-encoding axis: a line's index is its counter plus `offset`. `limits` are (minimum, centre, maximum)."""

    name: str
    size: int
    offset: int
    limits: tuple[int, int, int]
    declared: Limit

    def indices(self, headers: Array) -> Array:
        """Negative for a line that the header allows but the matrix has no room for."""
        steps = headers["idx"][_COUNTERS[self.name]].astype(np.intp)
        indices = steps + self.offset
        outside = (indices < 0) | (indices >= self.size)
        low, high = self.declared.minimum, self.declared.maximum
        if (stray := outside & ((steps < low) | (steps > high))).any():
            raise DataError(
                f"readout {headers['scan_counter'][stray][0]} has {_COUNTERS[self.name]} {steps[stray][0]}, "
                f"outside the header's limits of {low} to {high}"
            )
        return np.where(outside, -1, indices)


def _matrix_and_limit(encoding: Encoding, name: str) -> tuple[int, Limit]:
    matrix = encoding.encoded.matrix[("kz", "ky").index(name)]
    whole = Limit(0, matrix - 1, matrix // 2)
    limit = encoding.limits.get(name, whole)
    # Limits that span the matrix with a centre of zero have only left the centre unset.
    return matrix, whole if limit == Limit(0, matrix - 1, 0) else limit


def centred_axis(encoding: Encoding, name: str, full_size: bool = True) -> Axis:
    """With the k-space centre at half the encoded matrix. Unless `full_size`, it may end with the limits."""
    matrix, limit = _matrix_and_limit(encoding, name)
    offset = matrix // 2 - limit.centre if matrix > 1 else 0
    low, high = limit.minimum + offset, limit.maximum + offset
    if not low <= matrix // 2 <= high:
        raise DataError(f"the header's k-space centre {limit.centre} is outside its limits for {_COUNTERS[name]}")
    size = matrix if full_size else limit.count if high < limit.count else max(matrix, limit.count)
    return Axis(name, size, offset, (max(low, 0), matrix // 2, high), limit)


def _axis(encoding: Encoding, name: str, headers: Array, parallel: bool, mode: str) -> Axis:
    on_grid = encoding.trajectory in _ON_A_GRID
    if on_grid and mode == "embedded":
        return centred_axis(encoding, name, parallel)
    matrix, limit = _matrix_and_limit(encoding, name)
    steps = headers["idx"][_COUNTERS[name]]
    size, offset = matrix, 0
    if not on_grid:
        size = limit.maximum + 1 if name in encoding.limits else int(steps.max()) + 1
    elif mode in ("separate", "external"):
        offset = -int(steps.min())
        size = max(int(steps.max()) + offset + 1, limit.count if name == "kz" else 1)
    return Axis(name, size, offset, (limit.minimum, limit.centre, limit.maximum), limit)


class Layout:
    """For one encoding space's lines in a bucket, either its data or its reference.

    `parallel` says that the header has a `parallelImaging` section, without which buffers shrink to what was sampled.
    """

    def __init__(self, encoding: Encoding, headers: Array, parallel: bool, reference: bool) -> None:
        mode = (reference and encoding.calibration_mode) or "embedded"
        self.ky, self.kz = (_axis(encoding, name, headers, parallel, mode) for name in ("ky", "kz"))
        self._encoding = encoding
        self._on_grid = encoding.trajectory in _ON_A_GRID
        self._whole_lines = parallel and self._on_grid

    def readout(self, headers: Array, samples: Array) -> tuple[int, Array]:
        """The length of the buffer for these lines, which the first one sets, and where each one's kept part starts."""
        pre, post, centre = (headers[name].astype(np.intp) for name in ("discard_pre", "discard_post", "center_sample"))
        kept = samples - pre - post
        if kept.min() < 1:
            raise DataError(f"readout {headers['scan_counter'][kept.argmin()]} discards all of its samples")
        length = int(samples[0] if self._whole_lines else kept[0])
        centre = np.where((centre == 0) | (centre >= samples), samples // 2, centre)
        starts = samples[0] // 2 - centre + pre - (0 if self._whole_lines else pre[0])
        if not self._on_grid:
            starts = np.zeros_like(starts)
        if (misfits := np.flatnonzero((starts < 0) | (starts + kept > length))).size:
            line = misfits[0]
            raise DataError(
                f"readout {headers['scan_counter'][line]} has {samples[line]} samples with the echo at {centre[line]}, "
                f"which does not fit a centred line of {length}. Asymmetric echoes need AsymmetricEchoAdjustROGadget"
            )
        return length, starts

    def sampling(self, first: Array, samples: int) -> Array:
        """The SAMPLING_DESCRIPTION of a buffer whose first line has this header and length."""
        encoded, recon = self._encoding.encoded, self._encoding.recon
        description = np.zeros((), SAMPLING_DESCRIPTION)
        description["encoded_fov"], description["recon_fov"] = encoded.fov_mm[::-1], recon.fov_mm[::-1]
        description["encoded_matrix"], description["recon_matrix"] = encoded.matrix[::-1], recon.matrix[::-1]
        if self._encoding.trajectory == "cartesian":
            description["encoded_fov"][0], description["encoded_matrix"][0] = recon.fov_mm[2], recon.matrix[2]
        pre, last = int(first["discard_pre"]), samples - int(first["discard_post"]) - 1
        if not self._on_grid:
            readout = (0, encoded.matrix[2] // 2, encoded.matrix[2] - 1)
        elif self._whole_lines:
            readout = (pre, samples // 2, last)
        else:
            readout = (0, max(samples // 2 - pre, 0), last - pre)
        description["limits"] = [readout, self.ky.limits, self.kz.limits]
        return description
