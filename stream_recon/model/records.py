"""ISMRMRD's fixed headers as NumPy records, so that a batch of them is one array."""

from enum import IntFlag
from typing import NamedTuple

import numpy as np

from stream_recon.model.arrays import Array

_ORIENTATION = [
    (name, "<f4", (3,)) for name in ("position", "read_dir", "phase_dir", "slice_dir", "patient_table_position")
]
_LOOPS = [(name, "<u2") for name in ("average", "slice", "contrast", "phase", "repetition", "set")]
_TIME_STAMPS = [("acquisition_time_stamp", "<u4"), ("physiology_time_stamp", "<u4", (3,))]
_USER_VALUES = [("user_int", "<i4", (8,)), ("user_float", "<f4", (8,))]
_INDICES = [
    ("kspace_encode_step_1", "<u2"),
    ("kspace_encode_step_2", "<u2"),
    *_LOOPS,
    ("segment", "<u2"),
    ("user", "<u2", (8,)),
]

READOUT_HEADER = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("scan_counter", "<u4"),
        *_TIME_STAMPS,
        ("number_of_samples", "<u2"),
        ("available_channels", "<u2"),
        ("active_channels", "<u2"),
        ("channel_mask", "<u8", (16,)),
        ("discard_pre", "<u2"),
        ("discard_post", "<u2"),
        ("center_sample", "<u2"),
        ("encoding_space_ref", "<u2"),
        ("trajectory_dimensions", "<u2"),
        ("sample_time_us", "<f4"),
        *_ORIENTATION,
        ("idx", _INDICES),
        *_USER_VALUES,
    ]
)

IMAGE_HEADER = np.dtype(
    [
        ("version", "<u2"),
        ("data_type", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("matrix_size", "<u2", (3,)),
        ("field_of_view", "<f4", (3,)),
        ("channels", "<u2"),
        *_ORIENTATION,
        *_LOOPS,
        *_TIME_STAMPS,
        ("image_type", "<u2"),
        ("image_index", "<u2"),
        ("image_series_index", "<u2"),
        *_USER_VALUES,
        ("attribute_string_len", "<u4"),
    ]
)

WAVEFORM_HEADER = np.dtype(
    [
        ("version", "<u2"),
        ("flags", "<u8"),
        ("measurement_uid", "<u4"),
        ("scan_counter", "<u4"),
        ("time_stamp", "<u4"),
        ("number_of_samples", "<u2"),
        ("channels", "<u2"),
        ("sample_time_us", "<f4"),
        ("waveform_id", "<u2"),
    ],
    align=True,
)


def _bit(flag_number: int) -> int:
    return 1 << (flag_number - 1)


class Flag(IntFlag):
    """The readout flags that matter to a reconstruction."""

    FIRST_IN_SLICE = _bit(7)
    LAST_IN_SLICE = _bit(8)
    LAST_IN_REPETITION = _bit(14)
    NOISE = _bit(19)
    CALIBRATION_ONLY = _bit(20)
    CALIBRATION_AND_IMAGING = _bit(21)
    REVERSED = _bit(22)
    NAVIGATOR = _bit(23)
    PHASE_CORRECTION = _bit(24)
    LAST_IN_MEASUREMENT = _bit(25)
    HP_FEEDBACK = _bit(26)
    DUMMY = _bit(27)
    RT_FEEDBACK = _bit(28)
    SURFACE_COIL_CORRECTION = _bit(29)
    PHASE_STABILISATION_REFERENCE = _bit(30)
    PHASE_STABILISATION = _bit(31)
    ZFP_COMPRESSED = _bit(53)
    NHLBI_COMPRESSED = _bit(54)
    COMPRESSED = ZFP_COMPRESSED | NHLBI_COMPRESSED | _bit(55) | _bit(56)

    CALIBRATION = CALIBRATION_ONLY | CALIBRATION_AND_IMAGING
    ANY_END = LAST_IN_SLICE | LAST_IN_REPETITION | LAST_IN_MEASUREMENT
    NOT_KSPACE = (
        NOISE
        | NAVIGATOR
        | PHASE_CORRECTION
        | HP_FEEDBACK
        | DUMMY
        | RT_FEEDBACK
        | SURFACE_COIL_CORRECTION
        | PHASE_STABILISATION_REFERENCE
        | PHASE_STABILISATION
    )


def has_flag(headers: Array, flag: Flag) -> Array:
    """Which readouts carry any bit of `flag`."""
    return headers["flags"] & np.uint64(flag) != 0


def carries(flags: int, flag: Flag) -> bool:
    """`has_flag` for one readout's flags. An int's own `&` is many times quicker than a Flag's."""
    return bool(flags & int(flag))


class Counters(NamedTuple):
    """What tells one frame from another. Averages and segments are merged, so they are not here."""

    encoding: int = 0
    slice: int = 0
    contrast: int = 0
    phase: int = 0
    repetition: int = 0
    set: int = 0

    @property
    def place(self) -> tuple[int, int]:
        """Frames of one place are seen by the coils in the same way."""
        return self.encoding, self.slice

    def __str__(self) -> str:
        return ", ".join(f"{name} {value}" for name, value in self._asdict().items() if value or name == "slice")


# Where a readout's header has its Counters.
COUNTER_FIELDS = ("encoding_space_ref", *Counters._fields[1:])
