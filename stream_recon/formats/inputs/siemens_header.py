"""An ISMRMRD header from a Siemens protocol and the counters of its readouts."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from stream_recon.formats.header_edits import edit_header
from stream_recon.formats.header_writer import make_header
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.header import Encoding, Limit, Space
from stream_recon.model.records import Flag, has_flag

_TRAJECTORIES = {1: "cartesian", 2: "radial", 4: "spiral"}
_REFERENCE_MODES = {
    2: "embedded",
    4: "separate",
    8: "separate",
    16: "interleaved",
    32: "interleaved",
    64: "interleaved",
}
_INTERLEAVING = {16: "average", 32: "repetition", 64: "phase"}
_POSITIONS = ("HFP", "HFS", "HFDR", "HFDL", "FFP", "FFS", "FFDR", "FFDL")
_THREE_DIMENSIONAL = 4
_NOISE_BANDWIDTH = 0.793
_TEXTS = {
    "subjectInformation.patientName": "Config.PatientName",
    "subjectInformation.patientID": "Config.PatientID",
    "measurementInformation.protocolName": "Dicom.tProtocolName",
    "measurementInformation.sequenceName": "Config.SequenceString",
    "measurementInformation.frameOfReferenceUID": "Config.FrameOfReference",
    "acquisitionSystemInformation.systemModel": "Dicom.ManufacturersModelName",
    "acquisitionSystemInformation.institutionName": "Dicom.InstitutionName",
}


@dataclass(frozen=True)
class Protocol:
    """The parsed sections. Siemens leaves out whatever is zero, so every value has a default."""

    sections: dict[str, Any]
    is_vb: bool

    def get(self, path: str) -> Any:
        value: Any = self.sections
        try:
            for part in path.split("."):
                value = value[int(part) if part.isdecimal() else part]
        except (LookupError, TypeError):
            return None
        return value

    def text(self, path: str) -> str:
        value = self.get(path)
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        text = "" if value is None else str(value)
        # twixtools reads every protocol as Latin-1. Text that is valid UTF-8 is not so by chance.
        with suppress(UnicodeError):
            text = text.encode("latin-1").decode()
        return re.sub(r"[\x00-\x1f]", " ", text).strip()

    def number(self, *paths: str, default: float = 0.0) -> float:
        """The first that is given and not zero."""
        for path in paths:
            value = self.get(path)
            if isinstance(value, int | float) and value and math.isfinite(value):
                return float(value)
        return default

    def count(self, *paths: str, default: int = 0) -> int:
        return round(self.number(*paths, default=default))

    def dwell_us(self, contrast: int) -> float:
        return self.number(*(f"MeasYaps.sRXSPEC.alDwellTime.{n}" for n in (contrast, 0))) / 1000

    def noise_dwell_us(self, samples: Array) -> Array | float:
        """The file does not state it. These are siemens_to_ismrmrd's rules."""
        name = self.text("Dicom.tProtocolName")
        if name == "AdjQuietCoilSens":
            return 4.0
        if name == "AdjCoilSens" or "XA" in self.text("Dicom.SoftwareVersions"):
            return 5.0
        return 1e6 / 130 / samples if self.is_vb else np.floor(76_800 / samples) / 10

    def coil_names(self) -> list[str]:
        """In the order of the channels."""
        for path in ("MeasYaps.sCoilSelectMeas.aRxCoilSelectData.0.asList", "MeasYaps.asCoilSelectMeas.0.asList"):
            items = [f"{path}.{n}" for n in range(len(self.get(path) or ()))]
            items.sort(key=lambda item: self.count(f"{item}.lADCChannelConnected", f"{item}.lRxChannelConnected"))
            parts = ("tCoilID", "lCoilCopy", "tElement")
            if items:
                return [":".join(self.text(f"{item}.sCoilElementID.{part}") for part in parts) for item in items]
        return []


def header_xml(protocol: Protocol, headers: Array, cut: bool, measurement_id: str, noise_dependency: str) -> str:
    kspace = headers[~has_flag(headers, Flag.NOT_KSPACE)]
    imaging = kspace[~has_flag(kspace, Flag.CALIBRATION_ONLY)]
    coils = int(next((lines["active_channels"].max() for lines in (imaging, headers) if len(lines)), 1))
    mode = protocol.count("MeasYaps.sPat.ucRefScanMode")
    encoded, recon = _spaces(protocol, imaging)
    rz, ry = (protocol.count(f"MeasYaps.sPat.lAccelFact{axis}", default=1) for axis in ("3D", "PE"))
    acceleration = (rz if encoded.matrix[0] > 1 else 1, ry)
    trajectory, sequence_type = _trajectory(protocol, imaging)
    limits = _limits(protocol, imaging, encoded, acceleration, cut)
    calibration = _REFERENCE_MODES.get(mode, "other")
    encoding = Encoding(encoded, recon, limits, trajectory, acceleration=acceleration, calibration_mode=calibration)
    position, names = protocol.text("Dicom.tPatientPosition"), protocol.coil_names()
    values: dict[str, Any] = {
        **{key: protocol.text(path) for key, path in _TEXTS.items()},
        "patientBirthdate": "-".join(born.groups())
        if (born := re.fullmatch(r"(\d{4})(0[1-9]|1[0-2])([0-3]\d)", protocol.text("Config.PatientBirthDay")))
        else "",
        "patientGender": {1: "F", 2: "M", 3: "O"}.get(protocol.count("Dicom.lPatientSex"), ""),
        "measurementInformation.measurementID": measurement_id,
        "patientPosition": position if position in _POSITIONS else "",
        "systemVendor": "SIEMENS",
        "systemFieldStrength_T": protocol.number("Dicom.flMagneticFieldStrength") or "",
        "relativeReceiverNoiseBandwidth": _NOISE_BANDWIDTH,
        "H1resonanceFrequency_Hz": protocol.count("Dicom.lFrequency", "Meas.lFrequency"),
        "sequence_type": sequence_type,
        "interleavingDimension": _INTERLEAVING.get(mode, ""),
        "TR": protocol.number("MeasYaps.alTR.0") / 1000 or "",
        "flipAngle_deg": protocol.number("MeasYaps.adFlipAngleDegree.0") or "",
    }
    for contrast in range(limits["contrast"].maximum + 1):
        values[f"TE[{contrast}]"] = protocol.number(f"MeasYaps.alTE.{contrast}") / 1000
    for channel, name in enumerate(names if len(names) == coils else ()):
        values |= {f"coilLabel[{channel}].coilNumber": channel, f"coilLabel[{channel}].coilName": name}
    if noise_dependency:
        values |= {"dependencyType": "Noise", "measurementDependency.measurementID": noise_dependency}
    if (bands := protocol.count("MeasYaps.sSliceAcceleration.lMultiBandFactor")) > 1:
        values["multiband_factor"] = bands
    return edit_header(make_header(encoding, coils).xml, values)


def _spaces(protocol: Protocol, imaging: Array) -> tuple[Space, Space]:
    base, lines = (protocol.count(f"MeasYaps.sKSpace.{name}") for name in ("lBaseResolution", "lPhaseEncodingLines"))
    if not base:
        raise DataError("the Siemens protocol gives no base resolution; the file may be damaged")
    thickness, height, width = (
        protocol.number(f"MeasYaps.sSliceArray.asSlice.0.{name}", default=default)
        for name, default in (("dThickness", 1.0), ("dPhaseFOV", base), ("dReadoutFOV", base))
    )
    partitions, slices, over_z = 1, 1, 0.0
    if protocol.count("MeasYaps.sKSpace.ucDimension") == _THREE_DIMENSIONAL:
        partitions = protocol.count("MeasYaps.sKSpace.lPartitions", default=1)
        slices = protocol.count("MeasYaps.sKSpace.lImagesPerSlab", default=partitions)
        over_z = protocol.number("MeasYaps.sKSpace.dSliceOversamplingForDialog", "Dicom.flSliceOS")
    elif imaging["idx"]["kspace_encode_step_2"].any():
        # Sequences from outside, such as Pulseq's, keep the protocol of a 2D scan.
        partitions = slices = int(imaging["idx"]["kspace_encode_step_2"].max()) + 1
    over_x = protocol.number("Dicom.flReadoutOSFactor", "Meas.flReadoutOSFactor", default=2.0)
    over_y = protocol.number("Dicom.flPhaseOS", "MeasYaps.sKSpace.dPhaseOversamplingForDialog")
    encoded = Space(
        (partitions, lines or 1, round(base * over_x)),
        (thickness * (1 + over_z), height * (1 + over_y), width * over_x),
    )
    return encoded, Space((slices, max(round(base * height / width), 1), base), (thickness, height, width))


def _limits(
    protocol: Protocol, imaging: Array, encoded: Space, acceleration: tuple[int, int], cut: bool
) -> dict[str, Limit]:
    """The counters of a whole file outrank the protocol. In one that is cut short, they lack their last values."""
    index = imaging["idx"]
    planned = {
        "slice": protocol.count("MeasYaps.sSliceArray.lSize"),
        "contrast": protocol.count("MeasYaps.lContrasts"),
        "repetition": protocol.count("MeasYaps.lRepetitions") + 1,
        "average": protocol.count("MeasYaps.lAverages"),
        **dict.fromkeys(("phase", "set", "segment"), 1),
    }
    limits = {name: Limit(0, max(int(index[name].max(initial=0)), cut * (due - 1))) for name, due in planned.items()}
    axes = (("kz", "kspace_encode_step_2", "Partitions", 6), ("ky", "kspace_encode_step_1", "Lines", 5))
    for (name, counter, word, user), size, step in zip(axes, encoded.matrix, acceleration, strict=False):
        due = protocol.count(f"Meas.iNoOfFourier{word}", f"Config.NoOfFourier{word}", default=size) if size > 1 else 1
        if not len(index):
            limits[name] = Limit(0, due - 1, due // 2)
            continue
        first, last = int(index[counter].min()), int(index[counter].max())
        limits[name] = Limit(
            0 if cut or first < step else first,
            max(last, due - 1) if cut or due - 1 - last < step else last,
            int(np.bincount(index["user"][:, user]).argmax()),
        )
    return limits


def _trajectory(protocol: Protocol, imaging: Array) -> tuple[str, str]:
    """The header's word for it, and the type of a sequence that gives no images."""
    points = protocol.count("MeasYaps.sSpecPara.lVectorSize")
    sequence = re.split(r"[\\/]", protocol.text("MeasYaps.tSequenceFileName"))[-1]
    if 0 < points <= imaging["number_of_samples"].max(initial=0) or re.match("(?i)svs|csi", sequence):
        return "other", "Spectroscopy"
    contrasts, backwards = imaging["idx"]["contrast"], has_flag(imaging, Flag.REVERSED)
    both_ways = np.intersect1d(contrasts[backwards], contrasts[~backwards]).size
    if both_ways or "EP" in re.split(r"\W+", protocol.text("Dicom.tScanningSequence")):
        return "epi", ""
    code = protocol.count("MeasYaps.sKSpace.ucTrajectory", default=1)
    return _TRAJECTORIES.get(code, "other"), ""
