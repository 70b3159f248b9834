"""What a scan holds, what is inconsistent in it, and what `auto` would do with it."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stream_recon.api.census import Census
from stream_recon.api.scans import plan_pipeline
from stream_recon.api.sources import Source, noise_store, open_scan
from stream_recon.api.survey import SumCoils, survey
from stream_recon.formats.inputs.recording import FileScan, TruncatedError
from stream_recon.graph.contracts import Stage
from stream_recon.model.arrays import Array
from stream_recon.model.errors import DataError
from stream_recon.model.header import Encoding, ScanHeader
from stream_recon.model.messages import KSpace, Message, Text
from stream_recon.model.noise import NoiseLibrary, NoiseMeasurement
from stream_recon.stages.buffering.stage import Buffer
from stream_recon.stages.choose import Choose
from stream_recon.stages.compress import Compress

_MAX_PATTERNS = 32
_MAX_PICTURED = 256
_MAX_PROBLEMS = 50
# The values of a picture of the sampling.
OUTSIDE, MISSING, ACQUIRED, REFERENCE = range(4)


@dataclass(frozen=True)
class Inspection:
    """`report` holds only what JSON can. `masks` has the first frames' (kz, ky) lines, by the frame's name."""

    report: dict[str, Any]
    masks: list[tuple[str, Array]]


@dataclass(frozen=True)
class _ReadOnlyNoise:
    library: NoiseLibrary

    def find(self, measurement_id: str) -> Sequence[NoiseMeasurement]:
        return self.library.find(measurement_id)

    def for_scan(self, header: ScanHeader) -> Sequence[NoiseMeasurement]:
        return self.library.for_scan(header)

    def keep(self, measurement_id: str, measurements: Sequence[NoiseMeasurement]) -> None:
        """Looking at a scan changes nothing."""


class _Findings:
    """What the stages make of the scan. No frame is kept."""

    def __init__(self) -> None:
        self.frames = 0
        self.patterns: dict[tuple[Any, ...], dict[str, Any]] = {}
        self.masks: list[tuple[str, Array]] = []
        self.reasons: list[str] = []
        self.problems: list[str] = []
        self.refusal = ""

    def take(self, outputs: Iterable[Message]) -> None:
        try:
            for output in outputs:
                if isinstance(output, KSpace):
                    self._add(output)
                elif isinstance(output, Text) and output.level != "DEBUG" and len(self.problems) < _MAX_PROBLEMS:
                    (self.reasons if output.level == "INFO" else self.problems).append(output.text)
        except DataError as error:
            self.refusal = str(error)

    def _add(self, kspace: KSpace) -> None:
        self.frames += 1
        sampling, lattice = kspace.sampling, kspace.sampling.lattice
        reference = kspace.reference if kspace.aliased else None
        key = (kspace.counters.encoding, kspace.route, lattice, str(reference))
        if key not in self.patterns and len(self.patterns) < _MAX_PATTERNS:
            self.patterns[key] = {
                "frames": 0,
                "first": str(kspace.counters),
                "description": str(sampling) + (f", with {reference}" if reference else ""),
                "kind": sampling.kind,
                "acceleration": lattice and {"ky": lattice.ry, "kz": lattice.rz, "caipi_shift": lattice.shift},
                "lines": int(sampling.mask.sum()),
                "lines_needed": int(sampling.region.sum()),
                "reference": reference
                and {"origin": reference.origin, "ky": reference.data.shape[2], "kz": reference.data.shape[1]},
                "route": kspace.route,
            }
            if kspace.aliased and not reference:
                self.problems.append(f"{kspace.counters} is {sampling}, but has no usable reference; see --reference")
        if key in self.patterns:
            self.patterns[key]["frames"] += 1
        if len(self.masks) < _MAX_PICTURED:
            self.masks.append((str(kspace.counters), _picture(kspace)))


def _picture(kspace: KSpace) -> Array:
    mask, reference = kspace.mask, kspace.reference
    picture = np.where(mask, ACQUIRED, np.where(kspace.sampling.region, MISSING, OUTSIDE)).astype(np.uint8)
    if kspace.aliased and reference and reference.origin == "embedded":
        starts = [size // 2 - centre for size, centre in zip(mask.shape, reference.centre, strict=False)]
        box = tuple(slice(max(at, 0), at + size) for at, size in zip(starts, reference.data.shape[1:3], strict=True))
        picture[box][mask[box]] = REFERENCE
    return picture


def _sorting_stages() -> list[Stage]:
    """Those of `auto` up to its choice, on one coil."""
    stages: list[Stage] = []
    for planned in plan_pipeline().stages:
        stage = planned.stage
        if not isinstance(stage, Compress):
            stages += [SumCoils(), stage] if isinstance(stage, Buffer) else [stage]
        if isinstance(stage, Choose):
            break
    return stages


def inspect(source: Source, *, noise_file: str | Path | None = None, **options: Any) -> Inspection:
    """Read a scan through without reconstructing it. `options`: see `open_scan`."""
    scan = open_scan(source, **options)
    library = _ReadOnlyNoise(noise_store(noise_file, scan))
    census, findings, cut = Census(), _Findings(), ""
    sorter = survey(_sorting_stages(), scan.header, library)
    try:
        for message in scan.messages:
            census.add(message)
            if not findings.refusal:
                findings.take(sorter.push(message))
    except TruncatedError as error:
        cut = str(error)
    refused = findings.refusal
    if not refused:
        findings.take(sorter.finish())
    # That the last frame is incomplete follows from a cut.
    refused = refused or ("" if cut else findings.refusal)
    problems = [cut, refused, *findings.problems, *census.inconsistencies(scan.header)]
    routes = list(dict.fromkeys(pattern["route"] for pattern in findings.patterns.values()))
    refused = refused or ("" if routes else "the scan holds no complete frame")
    report = {
        **_origin(scan),
        "encodings": [_encoding(encoding) for encoding in scan.header.encodings],
        **census.report(scan.header),
        "frames": findings.frames,
        "sampling": list(findings.patterns.values()),
        "truncated": cut or None,
        "problems": [problem for problem in dict.fromkeys(problems) if problem],
        "auto": {"routes": [] if refused else routes, "reasons": findings.reasons, "refused": refused or None},
    }
    return Inspection(report, findings.masks)


def _origin(scan: FileScan) -> dict[str, Any]:
    """Nothing about the patient, so that a report can be shared."""
    system = (scan.header.fields.get(f"acquisitionSystemInformation/system{part}") for part in ("Vendor", "Model"))
    return {
        "format": scan.format,
        "measurement": scan.measurement,
        "measurements": list(scan.measurements),
        "system": " ".join(filter(None, system)),
        "protocol": scan.header.fields.get("measurementInformation/protocolName", ""),
        "notes": list(scan.notes),
    }


def _encoding(encoding: Encoding) -> dict[str, Any]:
    spaces = {"encoded": encoding.encoded, "recon": encoding.recon}
    return {
        **{
            name: {part: dict(zip("xyz", values[::-1], strict=True)) for part, values in asdict(space).items()}
            for name, space in spaces.items()
        },
        "trajectory": encoding.trajectory,
        "acceleration": dict(zip(("ky", "kz"), encoding.acceleration[::-1], strict=True)),
        "calibration_mode": encoding.calibration_mode,
        "limits": {name: asdict(limit) for name, limit in encoding.limits.items()},
    }
