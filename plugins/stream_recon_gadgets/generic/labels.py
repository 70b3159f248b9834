"""The headers and meta attributes that the generic reconstructions give their images."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stream_recon import IMAGE_HEADER, IMAGE_TYPES, Array, Encoding, ImageArray, Limit, ReconBuffer, ScanHeader

ROLE = "GADGETRON_DataRole"
COMMENT = "GADGETRON_ImageComment"
DESCRIPTION = "GADGETRON_SeqDescription"
SKIP_PROCESSING = "Skip_processing_after_recon"
DEDICATED_SCALE = "Use_dedicated_scaling_factor"
IMAGE, G_FACTOR, SNR_MAP, STD_MAP = "Image", "Gfactor", "SNR_MAP", "STD_MAP"
AXIS_NAMES = ("E2", "E1", "RO")

_COMPLEX_FLOAT = 7
_DIRECTIONS = ("read_dir", "phase_dir", "slice_dir", "patient_table_position")
_STAMPS = ("acquisition_time_stamp", "physiology_time_stamp")
_COPIED = ("version", "measurement_uid", "position", *_DIRECTIONS, *_STAMPS, "user_int", "user_float")
_SLOWEST_FIRST = ("average", "repetition", "set", "phase", "contrast", "slice")


def central_readouts(headers: Array, encoding: Encoding) -> Array:
    """For each frame of `headers` (slice, S, N, kz, ky), the header that its image takes after."""
    chosen = np.zeros(headers.shape[:3], headers.dtype)
    for frame in np.ndindex(chosen.shape):
        present = headers[frame]["number_of_samples"] > 0
        if present.any():
            chosen[frame] = headers[frame][_central_line(present, encoding)]
    return chosen


def _central_line(present: Array, encoding: Encoding) -> tuple[int, ...]:
    """In 3D, Gadgetron moves on only to a line that is nearer along both axes, and the time stamps show it."""
    lines = np.argwhere(present)
    distances = np.abs(lines - np.array(present.shape) // 2)
    if len(present) == 1:
        return tuple(lines[distances[:, 1].argmin()])
    best = 0
    nearest = distances[0] if present[0, 0] else [encoding.limits.get(axis, Limit()).centre for axis in ("kz", "ky")]
    while (nearer := np.flatnonzero((distances[best:] < nearest).all(axis=1))).size:
        best += int(nearer[0])
        nearest = distances[best]
    return tuple(lines[best])


def _text(values: Any) -> str | list[str]:
    texts = [f"{value:g}" if isinstance(value, float) else str(value) for value in np.ravel(values).tolist()]
    return texts[0] if len(texts) == 1 else texts


def _scan_meta(header: ScanHeader, space: int, sampling: Array) -> dict[str, Any]:
    *leading, number = header.measurement_id.split("_", 3)
    parts = [*leading, number] if len(leading) == 3 else [*leading, *[""] * (4 - len(leading))]
    limits = zip(AXIS_NAMES[::-1], sampling["limits"].tolist(), strict=True)
    return {
        "encoding": str(space),
        "encoding_FOV": _text(sampling["encoded_fov"]),
        "recon_FOV": _text(sampling["recon_fov"]),
        "encoded_matrix": _text(sampling["encoded_matrix"]),
        "recon_matrix": _text(sampling["recon_matrix"]),
        **{f"sampling_limits_{axis}": _text(limit) for axis, limit in limits},
        "measurementID": header.measurement_id,
        **dict(zip(("deviceID", "patientID", "studyID", "measurementNumber"), parts, strict=True)),
        "protocolName": header.fields.get("measurementInformation/protocolName", "Unknown"),
        "patient_position": header.fields.get("measurementInformation/patientPosition", ""),
        "GADGETRON_ImageProcessingHistory": "GT",
    }


def _frame_meta(image: Array, readouts: Array) -> dict[str, Any]:
    timed = readouts["acquisition_time_stamp"] > 0
    stamps = np.column_stack([readouts[name][timed] for name in _STAMPS])
    ranges = np.column_stack([stamps.min(axis=0, initial=np.iinfo(np.uint32).max), stamps.max(axis=0, initial=0)])
    return {
        "GADGETRON_ImageNumber": _text(image["image_index"]),
        "PatientPosition": _text(image["position"]),
        **{name: _text(image[name]) for name in (*_DIRECTIONS, *_STAMPS)},
        "acquisition_time_range": _text(ranges[0]),
        "physiology_time_range": _text(ranges[1:]),
        **{f"{name}_{n}": text for name in ("user_int", "user_float") for n, text in enumerate(_text(image[name]))},
    }


class Labels:
    """What the images of one buffer have in common, whatever their role."""

    def __init__(self, header: ScanHeader, space: int, encoding: Encoding, buffer: ReconBuffer, lines: Array) -> None:
        """`lines` are the `central_readouts`."""
        self._readouts = buffer.headers
        self._headers = headers = np.zeros(lines.shape, IMAGE_HEADER)
        for name in _COPIED:
            headers[name] = lines[name]
        position = np.zeros(lines.shape, np.int64)
        for name in _SLOWEST_FIRST:
            headers[name] = lines["idx"][name]
            position = position * (encoding.limits.get(name, Limit()).maximum + 1) + headers[name]
        headers["image_index"] = position * buffer.shape[4] + 1
        headers["data_type"], headers["image_type"], headers["channels"] = _COMPLEX_FLOAT, IMAGE_TYPES["magnitude"], 1
        headers["matrix_size"], headers["field_of_view"] = buffer.shape[:3:-1], buffer.sampling["recon_fov"]
        common = _scan_meta(header, space, buffer.sampling)
        self._meta = {
            frame: {**common, **_frame_meta(headers[frame], buffer.headers[frame])} for frame in np.ndindex(lines.shape)
        }

    def array(self, images: Array, series: int, role: str = IMAGE) -> ImageArray:
        """`images` is (slice, S, N, z, y, x). With fewer S or N than the buffer, it takes after the first ones."""
        headers = self._headers[:, : images.shape[1], : images.shape[2]].copy()
        headers["image_series_index"] = series
        marks = {ROLE: role, COMMENT: role, DESCRIPTION: role, **_MARKS.get(role, {})}
        meta = tuple({**self._meta[frame], **marks} for frame in np.ndindex(headers.shape))
        readouts = None if role == G_FACTOR else self._readouts
        return ImageArray(images[:, :, :, np.newaxis].astype(np.complex64, copy=False), headers, meta, None, readouts)


_MARKS: Mapping[str, Mapping[str, str]] = {IMAGE: {COMMENT: "GT", DESCRIPTION: "_GT"}, G_FACTOR: {SKIP_PROCESSING: "1"}}
