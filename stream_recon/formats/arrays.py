"""Plain arrays as a stream of readouts."""

import zipfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from stream_recon.formats.header_writer import make_header
from stream_recon.model.arrays import Array, as_coil_array
from stream_recon.model.errors import DataError
from stream_recon.model.header import Encoding, Limit, Space
from stream_recon.model.messages import Readouts, Scan
from stream_recon.model.records import READOUT_HEADER, Flag
from stream_recon.numerics.fourier import resize
from stream_recon.numerics.sampling import acquired_lines

DWELL_US = 5.0
_BATCH_BYTES = 4 << 20
_NOISE_LINE_SAMPLES = 256


def make_headers(rows: Array, coils: int, samples: int, flags: Array | int = 0) -> Array:
    """Headers for the (kz, ky) `rows`, without a place or directions: an array does not say how it lies."""
    headers = np.zeros(len(rows), READOUT_HEADER)
    headers["version"], headers["flags"], headers["sample_time_us"] = 1, flags, DWELL_US
    headers["number_of_samples"], headers["center_sample"] = samples, samples // 2
    headers["available_channels"] = headers["active_channels"] = coils
    headers["idx"]["kspace_encode_step_2"], headers["idx"]["kspace_encode_step_1"] = rows.T
    return headers


def batches(kspace: Array, headers: Array) -> Iterator[Readouts]:
    """The lines of `kspace` (coil, kz, ky, kx) that `headers` name."""
    step = max(_BATCH_BYTES // kspace[:, 0, 0].nbytes, 1)
    for start in range(0, len(headers), step):
        batch = headers[start : start + step]
        lines = kspace[:, batch["idx"]["kspace_encode_step_2"], batch["idx"]["kspace_encode_step_1"]]
        yield Readouts(batch, np.ascontiguousarray(lines.swapaxes(0, 1)))


def noise_readouts(noise: Array) -> Iterator[Readouts]:
    """From (coil, sample)."""
    for start in range(0, noise.shape[1], _NOISE_LINE_SAMPLES):
        line = noise[np.newaxis, :, start : start + _NOISE_LINE_SAMPLES]
        yield Readouts(make_headers(np.zeros((1, 2), int), line.shape[1], line.shape[2], Flag.NOISE), line)


def scan_from_arrays(
    kspace: ArrayLike, mask: ArrayLike | None = None, reference: ArrayLike | None = None, noise: ArrayLike | None = None
) -> Scan:
    """One frame with 1 mm pixels. `reference` is a separate, centred ACS block, and `noise` is (coil, samples)."""
    data = as_coil_array(kspace)
    lines = acquired_lines(data, mask)
    coils, nz, ny, nx = data.shape
    messages: list[Readouts] = []
    if noise is not None:
        samples = np.asarray(noise)
        if samples.ndim < 2 or len(samples) != coils:
            raise DataError(f"the noise must have the axes (coil, samples) with {coils} coils, not {samples.shape}")
        messages += noise_readouts(as_coil_array(samples.reshape(coils, 1, -1), "the noise")[:, 0, 0])
    if reference is not None:
        acs = as_coil_array(reference, "the reference")
        acs = resize(acs, (min(acs.shape[-1], nx),))
        rows = np.argwhere(acquired_lines(acs, None))
        messages += batches(acs, make_headers(rows, len(acs), acs.shape[-1], Flag.CALIBRATION_ONLY))
    headers = make_headers(np.argwhere(lines), coils, nx)
    headers["flags"][-1] = Flag.LAST_IN_SLICE
    messages += batches(data, headers)
    space = Space((nz, ny, nx), (float(nz), float(ny), float(nx)))
    limits = {"kz": Limit(0, nz - 1, nz // 2), "ky": Limit(0, ny - 1, ny // 2)}
    encoding = Encoding(space, space, limits, calibration_mode="" if reference is None else "separate")
    return Scan(make_header(encoding, coils), messages, sum(map(len, messages)))


def read_npz_kspace(path: Path) -> Array:
    """The array `kspace` of an .npz file, as (coil, kz, ky, kx)."""
    try:
        if path.is_file() and not zipfile.is_zipfile(path):
            raise DataError(f"{path} is not an .npz file")
        with np.load(path) as arrays:
            if "kspace" not in arrays:
                raise DataError(f"{path} has no array called 'kspace'; it holds: {', '.join(arrays)}")
            return as_coil_array(arrays["kspace"])
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        raise DataError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from error
