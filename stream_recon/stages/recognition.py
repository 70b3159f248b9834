"""Recognising the kinds of scan that cannot be reconstructed, from the header or from the readouts."""

import re

import numpy as np

from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.fields import Fields
from stream_recon.model.header import Encoding, ScanHeader
from stream_recon.model.messages import Readouts
from stream_recon.model.records import COUNTER_FIELDS, Flag, carries, has_flag
from stream_recon.numerics.ghosts import ghost_share

EPI = "an EPI scan"
_MULTI_SLICE = "a simultaneous multi-slice scan"
_SPECTROSCOPY = "a spectroscopy scan"
_NON_CARTESIAN = "a non-Cartesian scan"

# Not the protocol's name, which is whatever the operator typed.
_SEQUENCE_FIELDS = ("sequenceParameters/sequence_type", "measurementInformation/sequenceName")
_SEQUENCES = {
    EPI: re.compile(r"(?<![a-z])(epi|ep[23]d|epfid|epse|echo.?planar)(?![a-z])", re.IGNORECASE),
    _SPECTROSCOPY: re.compile(r"(?<![a-z])(svs|csi|mrsi?)(?![a-z])|spectroscop|chemical.?shift.?imag", re.IGNORECASE),
}
_MULTIBAND_PARAMETER = re.compile(r"(multi.?band|sms|mb|slice.?acceleration).?factor", re.IGNORECASE)
# Off-resonance keeps an imaging readout far shorter than this.
_SPECTRUM_MICROSECONDS = 100_000
# Too short to resolve a spectrum: a projection may have an early echo and no phase encoding too.
_PROJECTION_MICROSECONDS = 10_000
_UNEVEN_STEPS = 0.1
_VISIBLE_GHOST = 0.01
_FRAME_AND_DIRECTION = Fields(Flag.NOT_KSPACE | Flag.CALIBRATION_ONLY | Flag.REVERSED, *COUNTER_FIELDS, "average")


def refusal(kind: str, evidence: str) -> DataError:
    return DataError(f"this is {kind}, which stream-recon cannot reconstruct: {evidence}")


def require_cartesian(encoding: Encoding, epi_is_corrected: bool = False) -> None:
    if encoding.trajectory == "epi" or "EPI" in encoding.trajectory_name or encoding.trajectory_name.lower() == "epi":
        if not epi_is_corrected:
            raise refusal(EPI, f"its trajectory is {encoding.trajectory_name or encoding.trajectory!r}")
    elif encoding.trajectory != "cartesian":
        raise refusal(_NON_CARTESIAN, f"its trajectory is {encoding.trajectory!r}")
    if encoding.multiband_factor > 1:
        raise refusal(_MULTI_SLICE, f"its multiband factor is {encoding.multiband_factor}")


def require_supported(header: ScanHeader, encoding: int, epi_is_corrected: bool = False) -> None:
    """Raise DataError, naming the kind, unless the header describes a Cartesian imaging scan."""
    for field in _SEQUENCE_FIELDS:
        for kind, pattern in _SEQUENCES.items():
            if pattern.search(name := header.fields.get(field, "")) and not (kind == EPI and epi_is_corrected):
                raise refusal(kind, f"its sequence is {name!r}")
    require_cartesian(header.encoding(encoding), epi_is_corrected)
    for name, value in header.user_parameters.items():
        if _MULTIBAND_PARAMETER.search(name) and re.fullmatch(r"([2-9]|[1-9]\d)(\.0*)?", value):
            raise refusal(_MULTI_SLICE, f"its parameter {name} is {value}")


def require_no_ghost(kspace: Array, backwards: Array) -> None:
    if kspace.any() and ghost_share(kspace, backwards) > _VISIBLE_GHOST:
        evidence = "the lines of one image alternate in direction and do not fit together"
        raise refusal(EPI, f"{evidence}. Set buffer.allow_ghosts=true to see it uncorrected")


class Recogniser:
    """Watches a scan's readouts as they were sent, and raises DataError once they show an unsupported kind."""

    def __init__(self, header: ScanHeader) -> None:
        self._header = header
        self._supported: set[int] = set()
        self._phase_corrected = False
        self._directions: dict[tuple[int, ...], bool] = {}
        self._alternates = False

    def check(self, readouts: Readouts) -> None:
        for lines, flags, frame in _FRAME_AND_DIRECTION.runs(readouts.headers):
            self._phase_corrected |= carries(flags, Flag.PHASE_CORRECTION)
            if carries(flags, Flag.NOT_KSPACE):
                continue
            if (encoding := frame[0]) not in self._supported:
                require_supported(self._header, encoding)
                self._supported.add(encoding)
                _require_echo(readouts.headers[lines.start], readouts.data.shape[-1], self._header.encoding(encoding))
            if not carries(flags, Flag.CALIBRATION_ONLY):
                # Bipolar echoes differ in direction too, but each has an image of its own.
                backwards = carries(flags, Flag.REVERSED)
                self._alternates |= self._directions.setdefault(frame, backwards) != backwards
        if self._alternates and self._phase_corrected:
            raise refusal(EPI, "the lines of one image alternate in direction, and it has phase-correction readouts")
        if readouts.trajectory is not None and readouts.trajectory.size:
            kspace = ~has_flag(readouts.headers, Flag.NOT_KSPACE)
            if len(headers := readouts.headers[kspace]):
                kept = slice(headers["discard_pre"].max(), readouts.data.shape[-1] - int(headers["discard_post"].max()))
                self._require_straight(readouts.trajectory[kspace, kept, :2])

    def _require_straight(self, trajectory: Array) -> None:
        """`trajectory` is (line, sample, axis). A Cartesian scan may carry one too."""
        if trajectory.shape[1] < 2:
            return
        steps = np.abs(np.diff(np.nan_to_num(trajectory), axis=1))
        longest = steps.max(axis=(1, 2))
        if steps.shape[2] > 1 and (steps.max(axis=1).min(axis=1) > _UNEVEN_STEPS * longest).any():
            raise refusal(_NON_CARTESIAN, "the trajectory in its readouts does not run along one axis")
        if (np.ptp(steps.max(axis=2), axis=1) > _UNEVEN_STEPS * longest).any():
            kind = EPI if self._alternates or self._phase_corrected else _NON_CARTESIAN
            raise refusal(kind, "the trajectory in its readouts is unevenly spaced, as under ramp sampling")


def _require_echo(header: Array, samples: int, encoding: Encoding) -> None:
    duration = samples * float(header["sample_time_us"])
    signs = (
        duration >= _SPECTRUM_MICROSECONDS,
        header["center_sample"] < samples / 8,
        encoding.encoded.matrix[:2] == (1, 1),
    )
    if sum(map(bool, signs)) >= 2 and not 0 < duration < _PROJECTION_MICROSECONDS:
        raise refusal(_SPECTROSCOPY, f"its readouts are decays of {duration / 1000:g} ms, not gradient echoes")
