"""Reading the headers of readouts."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from pydantic import BeforeValidator

from stream_recon import IMAGE_HEADER, READOUT_HEADER, Array, Flag, PackedLines, has_flag
from stream_recon.numerics import AliasedFrame

GEOMETRY = ("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position")
LOOPS = ("average", "slice", "contrast", "phase", "repetition", "set")
_COMPLEX_FLOAT = 7


def _dimension_name(value: Any) -> Any:
    return value.lower() or "none" if isinstance(value, str) else value


ANY_CASE = BeforeValidator(_dimension_name)


def counter(headers: Array, dimension: str) -> Array:
    """The value of a counter in each line. A dimension that is no counter, such as "none", is zero throughout."""
    indices = headers["idx"]
    if dimension.startswith("user_"):
        return indices["user"][:, int(dimension[-1])].astype(np.intp)
    if dimension in (indices.dtype.names or ()):
        return indices[dimension].astype(np.intp)
    return np.zeros(len(headers), np.intp)


def only_calibrates(headers: Array) -> Array:
    """Some converters set both calibration flags on the lines that are also for the image."""
    return has_flag(headers, Flag.CALIBRATION_ONLY) & ~has_flag(headers, Flag.CALIBRATION_AND_IMAGING)


def joined_headers(parts: Iterable[Array]) -> Array:
    """Through bytes, because NumPy compares the record type of every part, field by field."""
    return np.frombuffer(b"".join(part.tobytes() for part in parts), READOUT_HEADER)


def take_headers(headers: Array, indices: Array) -> Array:
    """`headers[indices]`, which NumPy would copy field by field."""
    return headers.view(f"V{headers.itemsize}")[indices].view(headers.dtype)


def aliased_frame(lines: PackedLines, frame: tuple[int, ...], wanted: Array | None = None) -> AliasedFrame:
    """Of all the lines at this (slice, S, N), or only the `wanted` ones (kz, ky)."""
    numbers = lines.numbers[frame]
    rows = np.nonzero(numbers >= 0 if wanted is None else wanted)
    return AliasedFrame(lines.take(numbers[rows]), rows, numbers.shape)


def image_headers(lines: Array, shape: tuple[int, ...], fov_mm: Iterable[float]) -> Array:
    """For complex (z, y, x) images of one channel, each placed and counted like one of `lines`."""
    headers = np.zeros(lines.shape, IMAGE_HEADER)
    headers["version"], headers["data_type"], headers["channels"] = 1, _COMPLEX_FLOAT, 1
    headers["matrix_size"], headers["field_of_view"] = shape[::-1], tuple(fov_mm)
    for name in (*GEOMETRY, "measurement_uid", "acquisition_time_stamp"):
        headers[name] = lines[name]
    for name in LOOPS:
        headers[name] = lines["idx"][name]
    return headers
