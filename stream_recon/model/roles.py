"""What each readout is for. Flags combine, so the first role that fits is the one."""

import functools
from collections import Counter

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.fields import Fields
from stream_recon.model.records import Flag, carries, has_flag

_ROLES = {
    "noise": Flag.NOISE,
    "phase correction": Flag.PHASE_CORRECTION,
    "feedback": Flag.HP_FEEDBACK | Flag.RT_FEEDBACK,
    "navigator": Flag.NAVIGATOR,
    "dummy": Flag.DUMMY,
    "surface-coil correction": Flag.SURFACE_COIL_CORRECTION,
    "phase stabilisation": Flag.PHASE_STABILISATION | Flag.PHASE_STABILISATION_REFERENCE,
    "calibration and imaging": Flag.CALIBRATION_AND_IMAGING,
    "calibration only": Flag.CALIBRATION_ONLY,
}
_ROLE = Fields(Flag.NOT_KSPACE | Flag.CALIBRATION)


@functools.cache
def _role(flags: int) -> str:
    return next((role for role, flag in _ROLES.items() if carries(flags, flag)), "imaging")


def count_roles(headers: Array, counts: Counter[str] | None = None) -> Counter[str]:
    """Added to `counts`, if that is given."""
    counts = Counter() if counts is None else counts
    for lines, flags, _ in _ROLE.runs(headers):
        counts[_role(flags)] += lines.stop - lines.start
    return counts


def means_calibration_only(flags: int) -> bool:
    return carries(flags, Flag.CALIBRATION_ONLY) and not carries(flags, Flag.CALIBRATION_AND_IMAGING)


def is_calibration_only(headers: Array) -> Array:
    return np.asarray(has_flag(headers, Flag.CALIBRATION_ONLY) & ~has_flag(headers, Flag.CALIBRATION_AND_IMAGING))
