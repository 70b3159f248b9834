"""What each readout is for. Flags combine, so the first role that fits is the one."""

from collections import Counter

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.records import Flag, has_flag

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


def count_roles(headers: Array) -> Counter[str]:
    counts: Counter[str] = Counter()
    for flags, count in Counter(headers["flags"].tolist()).items():
        counts[next((role for role, flag in _ROLES.items() if flags & flag.value), "imaging")] += count
    return counts


def is_calibration_only(headers: Array) -> Array:
    return np.asarray(has_flag(headers, Flag.CALIBRATION_ONLY) & ~has_flag(headers, Flag.CALIBRATION_AND_IMAGING))
