"""The DICOM attributes that all images of a scan share. What the header lacks, or has in no valid form, stays empty."""

import re
import uuid
from collections.abc import Callable, Mapping
from datetime import date
from typing import Any

from stream_recon.formats.export.details import number

_POSITIONS = "HFP HFS HFDR HFDL FFP FFS FFDR FFDL"


def new_uid() -> str:
    return f"2.25.{uuid.uuid4().int}"


def decimal(value: float) -> str:
    """Within the 16 characters of a decimal string."""
    return f"{value + 0.0:.9g}"


def line(text: str, length: int = 64) -> str:
    """One value of one line: a backslash would start another."""
    plain = re.sub(r"[\x00-\x1f\x7f-\x9f]", " ", text).replace("\\", "/")
    return plain.encode(errors="replace")[:length].decode(errors="ignore").strip()


def _short(text: str) -> str:
    return line(text, 16)


def _name(text: str) -> str:
    """At most three groups of five components."""
    groups = [group.split("^", 4) for group in text.split("=", 2)]
    return line("=".join("^".join(re.sub(r"[=^]", " ", part) for part in group) for group in groups))


def _code(text: str) -> str:
    return _short(re.sub(r"[^A-Z0-9_ ]", "_", text.upper()))


def _one_of(choices: str) -> Callable[[str], str]:
    return lambda text: text.upper() if text.upper() in choices.split() else ""


def _date(text: str) -> str:
    if not (match := re.match(r"([12]\d{3})-?(\d\d)-?(\d\d)", text, re.ASCII)):
        return ""
    try:
        return date(*map(int, match.groups())).strftime("%Y%m%d")
    except ValueError:
        return ""


def _time(text: str) -> str:
    match = re.match(r"([01]\d|2[0-3]):?([0-5]\d):?([0-5]\d)(\.\d{1,6})?", text, re.ASCII)
    return "".join(match.groups("")) if match else ""


def _uid(text: str) -> str:
    return text if len(text) <= 64 and re.fullmatch(r"[12](\.(0|[1-9][0-9]*))+", text) else new_uid()


def _positive(factor: float = 1.0) -> Callable[[str], str]:
    return lambda text: decimal(value * factor) if (value := number(text) or 0) > 0 else ""


_Sources = Mapping[str, tuple[str, Callable[[str], str]]]
_ALWAYS: _Sources = {
    "PatientName": ("subjectInformation/patientName", _name),
    "PatientID": ("subjectInformation/patientID", line),
    "PatientBirthDate": ("subjectInformation/patientBirthdate", _date),
    "PatientSex": ("subjectInformation/patientGender", _one_of("M F O")),
    "StudyDate": ("studyInformation/studyDate", _date),
    "StudyTime": ("studyInformation/studyTime", _time),
    "StudyID": ("studyInformation/studyID", _short),
    "AccessionNumber": ("studyInformation/accessionNumber", _short),
    "ReferringPhysicianName": ("studyInformation/referringPhysicianName", _name),
    "StudyInstanceUID": ("studyInformation/studyInstanceUID", _uid),
    "FrameOfReferenceUID": ("measurementInformation/frameOfReferenceUID", _uid),
    "PatientPosition": ("measurementInformation/patientPosition", _one_of(_POSITIONS)),
    "Manufacturer": ("acquisitionSystemInformation/systemVendor", line),
}
_IF_GIVEN: _Sources = {
    "PatientWeight": ("subjectInformation/patientWeight_kg", _positive()),
    "PatientSize": ("subjectInformation/patientHeight_m", _positive()),
    "StudyDescription": ("studyInformation/studyDescription", line),
    "BodyPartExamined": ("studyInformation/bodyPartExamined", _code),
    "SeriesDate": ("measurementInformation/seriesDate", _date),
    "SeriesTime": ("measurementInformation/seriesTime", _time),
    "SeriesDescription": ("measurementInformation/seriesDescription", line),
    "ProtocolName": ("measurementInformation/protocolName", line),
    "SequenceName": ("measurementInformation/sequenceName", _short),
    "ManufacturerModelName": ("acquisitionSystemInformation/systemModel", line),
    "MagneticFieldStrength": ("acquisitionSystemInformation/systemFieldStrength_T", _positive()),
    "InstitutionName": ("acquisitionSystemInformation/institutionName", line),
    "StationName": ("acquisitionSystemInformation/stationName", _short),
    "DeviceSerialNumber": ("acquisitionSystemInformation/deviceSerialNumber", line),
    "ImagingFrequency": ("experimentalConditions/H1resonanceFrequency_Hz", _positive(1e-6)),
}
_REQUIRED_BUT_UNKNOWN = (
    *("PositionReferenceIndicator", "ImageLaterality", "ScanOptions"),
    *("EchoTrainLength", "EchoTime", "RepetitionTime"),
)


def scan_attributes(fields: Mapping[str, str]) -> dict[str, Any]:
    """By DICOM keyword, from the `fields` of a ScanHeader."""
    given = {keyword: convert(fields.get(path, "")) for keyword, (path, convert) in {**_ALWAYS, **_IF_GIVEN}.items()}
    return {
        "SpecificCharacterSet": "ISO_IR 192",
        "Modality": "MR",
        # The header does not name the kind of sequence in DICOM's terms; RM is "research mode".
        "ScanningSequence": "RM",
        "SequenceVariant": "NONE",
        **dict.fromkeys(_REQUIRED_BUT_UNKNOWN),
        **{keyword: value for keyword, value in given.items() if value or keyword in _ALWAYS},
    }
